"""How a reader says that a certificate's contents do not fit together."""

from nnsbf.models.errors import InputError


def require_whole(holds: object, fault: str) -> None:
    if not holds:
        raise InputError(f"the certificate is damaged ({fault}): make it again")
