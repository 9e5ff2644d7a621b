"""The errors that nnsbf raises on purpose. Each message gives the cause, then the fix."""

from typing import Any


class NnsbfError(Exception):
    """Base of every expected failure; ``exit_status`` is what the command line returns for it."""

    exit_status = 3


class InputError(NnsbfError, ValueError):
    """A problem, model or file that cannot be used as given."""

    exit_status = 2


class ResourceError(NnsbfError):
    """The work does not fit the time, memory, disk or cluster at hand."""


class TimeLimitError(ResourceError):
    """The time limit passed."""


class ClusterError(ResourceError):
    """The cluster was lost, has no worker, or runs other code."""


class SolverError(NnsbfError):
    """An LP or SDP solver failed."""


class SoundnessError(NnsbfError):
    """A simulation contradicts a bound, so the bound is withheld."""

    exit_status = 1


def require_type(value: object, kind: Any, name: str, wanted: str) -> None:
    """For the arguments of the public API that are easy to get wrong."""
    if not isinstance(value, kind) or isinstance(value, type):
        found = "a class" if isinstance(value, type) else f"of type {type(value).__name__}"
        raise InputError(f"{name} is {found}: give {wanted}")
