"""How a check says no."""

from nnsbf.models.errors import NnsbfError


class CheckFailed(NnsbfError):
    """A certificate does not prove its claim. The message names the cell or the condition."""

    exit_status = 1
