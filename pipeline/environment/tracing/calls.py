"""What happens to values outside the followed code: calls of libraries, operators, attributes and items."""

from __future__ import annotations

import ast
import functools
import inspect
import math
import random
from collections import deque
from collections.abc import Callable
from pathlib import Path
from types import MethodType, ModuleType
from typing import Any

import numpy as np

from ..generators import GENERATORS, Draw, PlainStandIn, StandIn, own_methods
from ..rig import flat_observation
from .branches import Branches
from .library import FUNCTIONS, METHODS, OPERATORS, as_numbers, best, each, objects, symbols_in
from .sources import definition
from .symbols import Symbol, Untraceable, equal, is_a, is_constant, is_scalar, leaf, make, negated, parameter, plain

_CONTAINERS = (list, dict, deque, set, np.ndarray)
_IN_PLACE = (np.copyto, np.fill_diagonal, np.put)
_QUIET = {"numpy", "math", "builtins", "copy", "time", "collections", "itertools", "warnings", "logging", "gymnasium"}


class Machine:
    """Holds what one trace learns. A subclass follows the code of Python functions.

    Attributes:
        names: The first variable to which each symbol was assigned.
        wrapped: For each value that a loop has brought below or above a limit: the original, the limit and the period.
        reads: For each attribute that was read before it was set, by its owner's identity and its name: the place.
        suspects: What was passed over, with its place. It explains a trace that differs from the environment.
    """

    def __init__(self, draw: Draw) -> None:
        self.names: dict[Symbol, str] = {}
        self.wrapped: dict[Symbol, tuple[Any, Any, Any]] = {}
        self.reads: dict[tuple[int, Any], str] = {}
        self.suspects: list[str] = []
        self.branches, self.file, self.line = Branches(self.opaque), "", 0
        self._written: set[tuple[int, Any]] = set()
        self._twins: dict[int, tuple[Any, Any]] = {}
        self._numpy = StandIn(draw)

    def follow(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        raise NotImplementedError

    @property
    def place(self) -> str:
        return f"{Path(self.file).name}, line {self.line}"

    def opaque(self, cause: str) -> Symbol:
        """Stands for a value that cannot be followed. It does no harm in a reward."""
        self.suspects.append(f"{self.place} {cause}")
        return leaf("opaque", self.suspects[-1])

    def loaded(self, value: Any, owner: Any = None, name: Any = None) -> Any:
        """An array of floats as one of objects, which can take symbols; a named float as a parameter."""
        if isinstance(value, np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            if id(value) not in self._twins:
                self._twins[id(value)] = value, objects(value)
            return self._twins[id(value)][1]
        if not isinstance(name, str) or (id(owner), name) in self._written:
            return value
        self.reads.setdefault((id(owner), name), self.place)
        return (
            parameter(name, plain(value)) if isinstance(value, float | np.floating) and math.isfinite(value) else value
        )

    def current(self, value: Any) -> Any:
        """The value, with whatever the traced code has stored in it."""
        return self._twins.get(id(value), (None, value))[1]

    def attribute(self, owner: Any, name: str) -> Any:
        if is_a(owner, "opaque"):
            return owner
        if isinstance(owner, Symbol) or (is_scalar(owner) and not hasattr(owner, name)):
            owner = objects(owner)
        if isinstance(declared := inspect.getattr_static(type(owner), name, None), property):
            return (
                self.call(declared.fget, [owner], {})
                if definition(declared.fget)
                else self.loaded(getattr(owner, name))
            )
        return self.loaded(getattr(owner, name), owner, None if isinstance(owner, tuple) else name)

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        if isinstance(declared := inspect.getattr_static(type(owner), name, None), property):
            self.call(declared.fset, [owner, value], {})
        elif not isinstance(owner, Symbol):
            self.branches.touch(vars(owner))[name] = value
            self._written.add((id(owner), name))

    def item(self, container: Any, index: Any) -> Any:
        if is_a(container, "opaque") or is_a(index, "opaque"):
            return container if is_a(container, "opaque") else index
        if container is np.r_ or container is np.c_:
            return self.loaded(container[index])
        if isinstance(index, np.ndarray) and not all(map(is_constant, symbols_in(index))):
            self.suspects.append(f"{self.place} selects by a mask, which is followed only in x[mask] = f(x[mask])")
            return objects(container).copy()
        if isinstance(index, tuple) and index and not is_constant(index[0]):
            return self.item(self.item(container, index[0]), index[1:])
        if not is_constant(index):
            keys = sorted(container) if isinstance(container, dict) else range(len(container))
            chosen = self.item(container, keys[-1])
            for key in reversed(keys[:-1]):
                holds = make("<", index, key + 0.5) if index.whole else equal(index, key)
                chosen = self.branches.merged(holds, self.item(container, key), chosen)
            return chosen
        container = objects(container) if is_scalar(container) else container
        return self.loaded(container[as_numbers(index)], container, index)

    def set_item(self, container: Any, index: Any, value: Any) -> None:
        self.branches.touch(container)
        if all(map(is_constant, symbols_in(index))):
            container[as_numbers(index)] = value
            self._written.update([(id(container), index)] if isinstance(index, str) else [])
        elif isinstance(index, np.ndarray):
            container[...] = FUNCTIONS[np.where](index, value, container)  # type: ignore[misc]
        else:
            for key in range(len(container)):
                container[key] = self.branches.merged(equal(index, key), value, container[key])

    def operate(self, op: ast.AST, *values: Any) -> Any:
        if isinstance(op, ast.Is | ast.IsNot):
            same = values[0] is values[1]
            if isinstance(values[1], bool) and isinstance(values[0], Symbol):
                same = equal(*values)
            return same if isinstance(op, ast.Is) else negated(same)
        if isinstance(op, ast.In | ast.NotIn):
            within = self._contains(values[1], values[0])
            return within if isinstance(op, ast.In) else negated(within)
        native, symbolic = OPERATORS[type(op)]
        numeric = [isinstance(value, Symbol | np.ndarray) for value in values]
        is_sequence = any(isinstance(value, list | tuple) for value in values) and np.ndarray not in map(type, values)
        if (
            not any(numeric)
            or is_sequence
            or not all(is_scalar(x) or isinstance(x, np.ndarray | list | tuple) for x in values)
        ):
            result = native(*values)
            return self.branches.born(result) if isinstance(result, list) else result
        if not any(True for _ in symbols_in(values)) or symbolic is None:
            return self.loaded(native(*as_numbers(values)))
        return self.loaded(symbolic(*values))

    def _contains(self, container: Any, value: Any) -> Any:
        if all(map(is_constant, symbols_in(value))):
            return as_numbers(value) in container
        if hasattr(container, "contains"):
            return self.call(container.contains, [value], {})
        return make("or", *(equal(value, item) for item in container))

    def call(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        if is_a(function, "opaque"):
            return function
        function = getattr(function, "py_func", function)  # numba's
        owner, name = getattr(function, "__self__", None), getattr(function, "__name__", type(function).__name__)
        if isinstance(function, functools.partial):
            return self.call(function.func, [*function.args, *args], function.keywords | keywords)
        if type(owner).__name__ == "PassiveEnvChecker" and name == "step":
            return self.call(vars(owner)["env"].step, args, keywords)
        if isinstance(function, MethodType) and definition(function.__func__):
            return self.follow(function.__func__, [owner, *args], keywords)
        if definition(function):
            return self.follow(function, args, keywords)
        if definition(method := inspect.getattr_static(type(function), "__call__", None)):
            return self.follow(method, [function, *args], keywords)
        if isinstance(function, type) and definition(method := inspect.getattr_static(function, "__init__")):
            made: Any = object.__new__(function)
            self.branches.born(vars(made))
            self.follow(method, [made, *args], keywords)
            return made
        if isinstance(owner, GENERATORS):
            stand_in = PlainStandIn(self._numpy) if isinstance(owner, random.Random) else self._numpy
            if name not in own_methods(type(stand_in)):
                raise Untraceable(f"draws from {name}, a law that a problem cannot state")
            return self.loaded(getattr(stand_in, name)(*args, **keywords))
        if function is map:
            return [self.call(args[0], list(items), {}) for items in zip(*args[1:], strict=False)]
        if function in (min, max) and "key" in keywords:
            items = list(args if len(args) > 1 else args[0])
            return self.item(items, best([self.call(keywords["key"], [x], {}) for x in items], function is min))
        if function is getattr and hasattr(*args[:2]):
            return self.attribute(*args[:2])
        if function is setattr:
            return self.set_attribute(*args)
        if (out := keywords.pop("out", None)) is not None:
            self.set_item(out, ..., self.call(function, args, keywords))
            return out
        result = self._outside(function, None if isinstance(owner, ModuleType) else owner, name, args, keywords)
        return self.loaded(self.branches.born(result) if function in (list, dict, deque, set) else result)

    def _outside(self, function: Any, owner: Any, name: str, args: list[Any], keywords: dict[str, Any]) -> Any:
        """A function whose code is not followed."""
        held = list(symbols_in([args, keywords, owner if isinstance(owner, np.ndarray) else None]))
        module = getattr(function, "__module__", None) or type(function if owner is None else owner).__module__
        if isinstance(owner, np.ndarray) and name in METHODS:
            function, args = METHODS[name] if held else getattr(np.ndarray, name), [owner, *args]
            if held:
                return function(*args, **keywords)
        elif isinstance(owner, _CONTAINERS) or function in _IN_PLACE:
            self.branches.touch(args[0] if function in _IN_PLACE else owner)
            result = function(*args, **keywords)
            return self.branches.born(result) if name == "copy" else result
        if held and (known := FUNCTIONS.get(function) or _of_spaces(module, name, owner)):
            return known(*args, **keywords)
        if all(map(is_constant, held)) and module != "copy":
            if module.partition(".")[0] not in _QUIET:
                self.suspects.append(f"{self.place} calls {name}, whose code cannot be followed")
            return function(*as_numbers(args), **{key: as_numbers(value) for key, value in keywords.items()})
        if culprits := [symbol for symbol in held if symbol.op == "opaque"]:
            return culprits[0]
        try:
            is_numpy = module.startswith("numpy")
            return function(*args, **{key: x for key, x in keywords.items() if not (is_numpy and key == "dtype")})
        except Exception:  # a library has no one type for its errors
            raise Untraceable(f"calls {name}, whose code cannot be followed") from None


def _of_spaces(module: str, name: str, space: Any) -> Callable[..., Any] | None:
    """Gymnasium's own, for a Box or a Dict of them."""

    def contains(value: Any) -> Any:
        if not hasattr(space, "low"):
            return True
        pairs = ((space.low, value), (value, space.high))
        return make("and", *(x for pair in pairs for x in np.ravel(each(functools.partial(make, "<="))(*pair))))

    known: dict[str, Callable[..., Any]] = {"contains": contains, "flatten": flat_observation}
    return known.get(name) if ".spaces" in module else None
