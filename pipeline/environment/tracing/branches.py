"""Follow both sides of a condition, and merge what each did to variables, attributes, lists and arrays."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .library import each, objects
from .symbols import Symbol, Value, is_scalar, make, negated, terms, truth

MISSING: Any = object()
"""The value of what has none, or is never read again."""
RETURNED = " returned"
"""A function's variables hold, under this name, the condition under which it has returned."""
RESULT = " result"

Journal = dict[int, tuple[Any, Any]]
"""By identity, each container that has changed, and its content before; None for one that was not there before."""


class Raised(Exception):
    """The environment raises an error. A branch that does is taken never to be reached."""


class Branches:
    """Whatever changes a container must `touch` it first. ``opaque`` gives a symbol for what cannot be merged."""

    def __init__(self, opaque: Callable[[str], Symbol]) -> None:
        self._opaque, self._journals, self._facts = opaque, list[Journal](), set[Symbol]()

    def born(self, container: Any) -> Any:
        self._journals[-1][id(container)] = container, None
        return container

    def touch(self, container: Any) -> Any:
        whole = container
        while isinstance(whole, np.ndarray) and isinstance(whole.base, np.ndarray):
            whole = whole.base
        if id(whole) not in self._journals[-1]:
            self._journals[-1][id(whole)] = whole, copy.copy(whole)
        return container

    @contextmanager
    def undone(self) -> Iterator[Journal]:
        """Afterwards, all is as before, and the journal has the contents as the block left them."""
        journal: Journal = {}
        self._journals.append(journal)
        try:
            yield journal
        finally:
            self._journals.pop()
            for key, (container, before) in list(journal.items()):
                if before is not None:
                    journal[key] = container, copy.copy(container)
                    _fill(container, before)
                elif self._journals:
                    self.born(container)

    def decided(self, value: Any) -> Value:
        """Its truth, as far as the branches that lead here settle it."""
        condition = truth(value)
        if isinstance(condition, Symbol) and {condition, negated(condition)} & self._facts:
            return condition in self._facts
        return condition

    def branch(self, value: Any, yes: Callable[[], Any], no: Callable[[], Any]) -> Any:
        """The result of ``yes`` where the value is true, and that of ``no`` elsewhere."""
        if isinstance(condition := self.decided(value), bool):
            return yes() if condition else no()
        (first, ours), (second, theirs) = self._side(condition, yes), self._side(negated(condition), no)
        if ours is None and theirs is None:
            raise first
        if ours is None or theirs is None:
            result, journal = (second, theirs) if ours is None else (first, ours)
            for container, content in (journal or {}).values():
                if content is not None:
                    _fill(self.touch(container), content)
            return result
        changed = [container for container, content in (ours | theirs).values() if content is not None]
        for container in sorted(changed, key=lambda container: isinstance(container, dict)):  # as those hold the rest
            sides = [journal.get(id(container), (None, container))[1] for journal in (ours, theirs)]
            if isinstance(container, dict):  # the variables of a function that has returned are not read again
                sides = [_returned(side) if side.get(RETURNED) is True else side for side in sides]
            content = self.merged(condition, *sides)
            _fill(self.touch(container), [content] if isinstance(content, Symbol) else content)
        return self.merged(condition, first, second)

    def _side(self, fact: Symbol, action: Callable[[], Any]) -> tuple[Any, Journal | None]:
        outer, self._facts = self._facts, self._facts | {fact, *terms("and", fact)}
        try:
            with self.undone() as journal:
                return action(), journal
        except Raised as error:
            return error, None
        finally:
            self._facts = outer

    def merged(self, condition: Value, yes: Any, no: Any) -> Any:
        if yes is no or yes is MISSING or no is MISSING:
            return no if yes is MISSING else yes
        if is_scalar(yes) and is_scalar(no):
            return make("where", condition, yes, no)
        if isinstance(yes, np.ndarray) or isinstance(no, np.ndarray):
            if objects(yes).size == objects(no).size:
                return each(lambda a, b: self.merged(condition, a, b))(yes, objects(no).reshape(np.shape(yes)))
        elif isinstance(yes, list | tuple | deque) and isinstance(no, list | tuple | deque):
            if len(yes) == len(no):
                items = [self.merged(condition, *pair) for pair in zip(yes, no, strict=True)]
                if isinstance(yes, tuple):
                    return type(yes)(*items) if hasattr(yes, "_fields") else tuple(items)
                return self.born(deque(items, yes.maxlen) if isinstance(yes, deque) else items)
        elif isinstance(yes, dict) and isinstance(no, dict):
            return self.born({k: self.merged(condition, yes.get(k, MISSING), no.get(k, MISSING)) for k in yes | no})
        elif isinstance(yes, str) and yes == no:
            return yes
        elif type(yes) is type(no) and hasattr(yes, "__dict__") and not callable(yes) and not _is_nested(yes):
            vars(both := copy.copy(yes)).update(self.merged(condition, vars(yes), vars(no)))
            return both
        return self._opaque("gives values of different kinds or sizes, depending on the state")


def _is_nested(value: Any) -> bool:
    return any(hasattr(part, "__dict__") and not isinstance(part, Symbol) for part in vars(value).values())


def _returned(variables: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if name.startswith(" ")}


def _fill(container: Any, content: Any) -> None:
    if isinstance(container, np.ndarray):
        container[...] = content
    elif isinstance(container, dict):  # never emptied, as it may be a module's
        container.update(content)
        for key in container.keys() - content.keys():
            del container[key]
    else:
        container.clear()
        container.update(content) if isinstance(container, set) else container.extend(content)
