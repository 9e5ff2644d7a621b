"""Pictures of a certificate: one self-contained page, single figures, and matplotlib axes."""

from .figures import plot
from .writing import write_report

__all__ = ["plot", "write_report"]
