"""Bring traced expressions into the language of equations, in forms that are easy to bound.

An ``if`` that only saturates becomes ``min``, ``max``, ``clip`` or ``abs``, which have no jump. Each ``where`` gets one
comparison, and a condition that serves as a number gets a ``where``.
"""

from __future__ import annotations

from .symbols import CONDITIONS, Value, is_a, is_constant, make


def as_number(value: Value) -> Value:
    return (
        tidied("where", value, 1, 0) if is_a(value, *CONDITIONS) else int(value) if isinstance(value, bool) else value
    )


def tidied(op: str, *args: Value) -> Value:
    """A rule for `Rewriting`."""
    if op in ("and", "or"):
        return make(op, *args)
    if op == "where":
        return _choice(args[0], *map(as_number, args[1:]))
    args = tuple(map(as_number, args))
    if op in ("min", "max"):
        return _saturation(op, *sorted(args, key=is_constant))
    if op in ("<", "<="):  # a clipped value is at its limit exactly where the original is at or past it
        left, right = args
        if is_a(left, "clip") and right == left.args[1 if op == "<=" else 2]:
            return make(op, left.args[0], right)
        if is_a(right, "clip") and left == right.args[2 if op == "<=" else 1]:
            return make(op, left, right.args[0])
    return make(op, *args)


def _saturation(op: str, x: Value, limit: Value) -> Value:
    if is_a(x, "max" if op == "min" else "min") and is_constant(limit) and is_constant(x.args[1]):
        low, high = (x.args[1], limit) if op == "min" else (limit, x.args[1])
        if float(low) <= float(high):
            return make("clip", x.args[0], low, high)
    return make(op, x, limit)


def _choice(condition: Value, yes: Value, no: Value) -> Value:
    if is_a(condition, "and", "or"):
        first, rest = condition.args[0], _choice(make(condition.op, *condition.args[1:]), yes, no)
        return _choice(first, rest, no) if condition.op == "and" else _choice(first, yes, rest)
    if not is_a(condition, "<", "<="):
        return make("where", condition, yes, no)
    small, large = condition.args
    if (yes, no) in ((small, large), (large, small)):
        return tidied("min" if yes == small else "max", small, large)
    if 0 in (small, large) and (yes, no) == (make("-", large, small), make("-", small, large)):
        return make("abs", large if small == 0 else small)
    for limit, x, outer, inner in ((small, large, "min", "max"), (large, small, "max", "min")):
        if yes == limit and is_a(no, inner) and no.args[0] is x and is_a(both := tidied(outer, no, limit), "clip"):
            return both
    if is_a(large, "abs") and large.args[0] is no and is_constant(small) and float(small) >= 0:
        sign, side = make("sign", no), make("where", make("<", no, 0), -1, 1)
        if yes in (sign * small, small * sign, make("abs", small) * side):
            return make("clip", no, make("neg", small), small)
    return make("where", condition, yes, no)
