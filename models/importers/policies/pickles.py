"""Read a pickle as data. Nothing that it names is imported or called: each object becomes an inert record.

`pickle.Unpickler` is not used even with a restricted ``find_class``, since it would still hash, call and allocate
what the file tells it to.
"""

from __future__ import annotations

import io
import itertools
import math
import pickletools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnsbf.models.errors import InputError

DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)
"""What is raised on the way through data that does not have the expected form."""

_MAX_OPCODES = 500_000  # read in about a second; the weights of a policy take a few thousand
_LITERAL = re.compile(r"(SHORT_)?(BIN)?(INT|LONG|FLOAT|STRING|BYTES|UNICODE|BYTEARRAY)\d?")
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_SHOWN = 80  # characters of a name


@dataclass(eq=False, repr=False)
class Record:
    """A class or function called ``name``; or, with ``arguments``, what calling it would have made."""

    name: str
    arguments: tuple[Any, ...] | None = None
    state: Any = None
    items: dict[Any, Any] = field(default_factory=dict)


def read_pickle(source: bytes | io.BytesIO) -> Any:
    """Plain values, with a `Record` for all else. A stream is left at the end of the pickle."""
    machine = _Machine()
    for opcode, argument, _ in itertools.islice(pickletools.genops(source), _MAX_OPCODES):
        if opcode.name == "STOP":
            return machine.stack.pop()
        machine.step(opcode.name, argument)
    raise ValueError(f"a pickle has more than the limit of {_MAX_OPCODES:,} instructions")


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self.marks: list[int] = []
        self.memo: dict[int, Any] = {}

    def take(self, count: int | None = None) -> list[Any]:
        """The top entries, or those above the last mark."""
        first = self.marks.pop() if count is None else len(self.stack) - count
        if first < 0:
            raise ValueError("a pickle takes more than it has made")
        taken, self.stack[first:] = self.stack[first:], []
        return taken

    def step(self, code: str, argument: Any) -> None:
        match code:
            case "PROTO" | "FRAME" | "READONLY_BUFFER":
                pass
            case "MARK":
                self.marks.append(len(self.stack))
            case "POP" | "POP_MARK":
                self.take(1 if code == "POP" and self.marks[-1:] != [len(self.stack)] else None)
            case "MEMOIZE" | "PUT" | "BINPUT" | "LONG_BINPUT":
                self.memo[len(self.memo) if argument is None else argument] = self.stack[-1]
            case "APPEND" | "APPENDS" | "ADDITEMS":
                values = self.take(1 if code == "APPEND" else None)
                if isinstance(self.stack[-1], list):
                    self.stack[-1].extend(values)
            case "SETITEM" | "SETITEMS":
                pairs, target = _pairs(self.take(2 if code == "SETITEM" else None)), self.stack[-1]
                (target.items if isinstance(target, Record) else target).update(pairs)
            case "BUILD":
                state = self.stack.pop()
                self.stack[-1].state = state
            case _:
                self.stack.append(self.made(code, argument))

    def made(self, code: str, argument: Any) -> Any:
        match code:
            case "GET" | "BINGET" | "LONG_BINGET":
                return self.memo[argument]
            case "DUP":
                return self.stack[-1]
            case "EMPTY_LIST" | "EMPTY_SET" | "LIST" | "FROZENSET":
                return self.take(0 if code.startswith("EMPTY") else None)
            case "EMPTY_DICT" | "DICT":
                return _pairs(self.take(0 if code.startswith("EMPTY") else None))
            case "EMPTY_TUPLE" | "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                return tuple(self.take(None if code == "TUPLE" else int(code[-1]) if code[-1].isdigit() else 0))
            case "GLOBAL" | "STACK_GLOBAL":
                parts = argument.split(" ") if code == "GLOBAL" else self.take(2)
                return Record(".".join(part[:_SHOWN] for part in parts))
            case "REDUCE" | "NEWOBJ" | "NEWOBJ_EX":
                function, arguments, *_ = self.take(3 if code == "NEWOBJ_EX" else 2)
                if not isinstance(arguments, tuple):
                    raise ValueError("a pickle has a call without arguments")
                return Record(function.name if function.arguments is None else "an object", arguments)
            case "BINPERSID":
                return Record("persistent", (self.stack.pop(),))
        if code in _CONSTANTS or _LITERAL.fullmatch(code):
            return _CONSTANTS.get(code, argument)
        raise ValueError(f"a pickle has the instruction {code}")


def _pairs(values: list[Any]) -> dict[Any, Any]:
    """Only text is hashed: the hash of a nested tuple can take for ever."""
    pairs = zip(values[::2], values[1::2], strict=True)
    return {key if isinstance(key, str) else object(): value for key, value in pairs}


def name_of(value: Any) -> str:
    """The full name of a class or function, or of an object's class, whether it is pickled or live."""
    if not isinstance(value, Record):
        named = value if hasattr(value, "__qualname__") else type(value)
        return f"{named.__module__}.{named.__qualname__}"
    if value.name.startswith("cloudpickle.") and value.arguments:  # it was defined in the training script
        class_name = value.arguments[1] if value.name.endswith("_class") and len(value.arguments) > 1 else None
        return f"__main__.{class_name[:_SHOWN]}" if isinstance(class_name, str) else "a function of the training script"
    return value.name


def attributes(value: Any) -> dict[str, Any]:
    """Of an object, whether it is pickled or live."""
    return dict(value.state if isinstance(value, Record) else vars(value))


def entries(value: Any) -> dict[Any, Any]:
    """Of a dictionary or one of its subclasses, whether it is pickled or live."""
    if not isinstance(value, Record):
        return dict(value)
    if not value.items and value.name not in ("collections.OrderedDict", "collections.defaultdict"):
        raise InputError(f"the policy's options are in a {name_of(value)}: give them as a dict, and save it again")
    return dict(value.items)


def numbers(value: Any) -> NDArray[Any]:
    """The exact content of a number or a numpy array, whether it is pickled or live."""
    if isinstance(value, int | float | np.ndarray | np.generic):
        return np.array(value)
    match name_of(value).rpartition(".")[2]:
        case "scalar":
            (kind, data), shape, order = value.arguments, (), "C"
        case "_frombuffer":
            data, kind, shape, order = value.arguments
        case "_reconstruct":
            _, shape, kind, fortran, data = value.state
            order = "F" if fortran else "C"
        case _:
            raise ValueError(f"{name_of(value)} stands where numbers should")
    if isinstance(data, Record) and data.name == "_codecs.encode" and data.arguments:  # bytes, before protocol 3
        data = data.arguments[0].encode("latin-1")
    code = kind.state[1] + kind.arguments[0]
    if not re.fullmatch(r"[<>|=][biuf][1248]", code):
        raise ValueError("an array does not hold numbers")
    return np.frombuffer(data, code).reshape(lengths(shape), order="F" if order == "F" else "C")


def lengths(shape: Any) -> tuple[int, ...]:
    """A shape or strides, if they are that."""
    if len(shape) > 8 or not all(isinstance(n, int) and 0 <= n < 2**40 for n in shape) or math.prod(shape) >= 2**63:
        raise ValueError("an array has an impossible shape")
    return tuple(shape)
