"""Bounds as text. A risk is rounded up and a safety probability down, so the printed digits are proved too."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

_UP = Context(prec=4, rounding=ROUND_CEILING)
_DOWN = Context(prec=15, rounding=ROUND_FLOOR)


def risk_text(risk: float) -> str:
    rounded = _UP.create_decimal_from_float(risk).normalize(_UP)
    return f"{rounded:f}" if rounded >= Decimal("0.0001") or not rounded else f"{rounded:e}"


def safety_text(risk: float) -> str:
    """``1 − risk``, to the digits of `risk_text`."""
    return f"{_DOWN.subtract(Decimal(1), Decimal(risk_text(risk))).normalize(_DOWN).copy_abs():f}"
