"""Run Python's syntax tree on symbols. Where a condition depends on them, both sides are run and merged.

A ``return``, ``break`` or ``continue`` sets a flag among the function's variables, and what follows it runs under the
condition that the flag is not set. So the work grows with the number of branches, and not with that of paths.
"""

from __future__ import annotations

import ast
import builtins
import importlib
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .branches import MISSING, RESULT, RETURNED, Raised
from .calls import Machine
from .library import objects
from .sources import Definition, definition
from .symbols import Hint, Symbol, Untraceable, Value, is_a, is_constant, make

_SKIPPING, _LEAVING = " skipping", " leaving"  # the rest of a block, and a loop
_ROUNDS = 24  # of a loop whose end depends on the state
_STATEMENTS = 200_000


class Refusal(Exception):
    """The trace cannot go on. The text has the place and the cause."""


@dataclass(eq=False)
class Scope:
    """``shared`` are the names that were declared global or nonlocal, and ``owner`` is the class of a method."""

    variables: dict[str, Any]
    outer: Scope | None
    module: dict[str, Any]
    file: str
    owner: str = ""
    shared: set[str] = field(default_factory=set)

    def holder(self, name: str) -> dict[str, Any]:
        if name in self.variables:
            return self.variables
        return self.outer.holder(name) if self.outer else self.module if name in self.module else vars(builtins)


class Interpreter(Machine):
    _statements = _handlers = 0

    def follow(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        code, node = function.__code__, definition(function)
        assert node is not None
        cells = dict(zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True))
        outer = Scope(cells, None, function.__globals__, code.co_filename, code.co_qualname.rpartition(".")[0])
        return self._enter(node, outer, function.__defaults__ or (), function.__kwdefaults__ or {}, *args, **keywords)

    def _enter(
        self,
        node: Definition,
        outer: Scope,
        defaults: Sequence[Any],
        named: dict[str, Any],
        /,
        *args: Any,
        **given: Any,
    ) -> Any:
        variables = dict.fromkeys((RETURNED, _LEAVING, _SKIPPING), False) | _bound(node, defaults, named, args, given)
        scope = Scope(self.branches.born(variables), outer, outer.module, outer.file, outer.owner)
        caller = self.file, self.line
        try:
            if isinstance(node, ast.Lambda):
                return self.value(node.body, scope)
            self._block([*node.body, ast.copy_location(ast.Return(None), node)], scope)
            return variables[RESULT]
        finally:
            self.file, self.line = caller

    def _closure(self, node: Definition, scope: Scope) -> Callable[..., Any]:
        pairs = zip(node.args.kwonlyargs, node.args.kw_defaults, strict=True)
        named = {argument.arg: self.value(default, scope) for argument, default in pairs if default}
        return _Closure(partial(self._enter, node, scope, [self.value(x, scope) for x in node.args.defaults], named))

    def call(self, function: Any, args: list[Any], keywords: dict[str, Any]) -> Any:
        return function(*args, **keywords) if isinstance(function, _Closure) else super().call(function, args, keywords)

    def _guarded(self, node: ast.expr | ast.stmt, scope: Scope, run: Callable[[Any, Scope], Any]) -> Any:
        """What fails gives an opaque value, unless the environment's own ``except`` waits for it."""
        self.file, self.line = scope.file, node.lineno
        try:
            return run(node, scope)
        except (Refusal, Raised):
            raise
        except RecursionError:
            raise Refusal(f"{self.place} is within calls or conditions that are nested too deeply") from None
        except Untraceable as error:
            return self.opaque(str(error))
        except Exception as error:  # of the environment's own operations
            if self._handlers:
                raise
            return self.opaque(f"cannot be followed ({type(error).__name__}: {str(error)[:120]})")

    # Statements

    def _block(self, body: Sequence[ast.stmt], scope: Scope) -> None:
        self._in_turn((partial(self._guarded, statement, scope, self._run) for statement in body), scope, _SKIPPING)

    def _in_turn(self, steps: Iterator[Callable[[], Any]], scope: Scope, flag: str) -> None:
        """Runs the steps in order, each only on the branches where the flag is not set."""
        for step in steps:
            if isinstance(stopped := self.branches.decided(scope.variables[flag]), Symbol):

                def rest(step: Callable[[], Any] = step) -> None:
                    self._flag(scope, False, RETURNED, _LEAVING, _SKIPPING)
                    step()
                    self._in_turn(steps, scope, flag)

                self.branches.branch(stopped, lambda: None, rest)
            if stopped is not False:
                return
            step()

    def _flag(self, scope: Scope, value: Value, *flags: str) -> None:
        self.branches.touch(scope.variables).update(dict.fromkeys(flags, value))

    def _run(self, node: ast.stmt, scope: Scope) -> None:
        self._statements += 1
        if self._statements > _STATEMENTS:
            raise Refusal(f"{self.place} is past the limit of {_STATEMENTS:,} statements in one step")
        match node:
            case ast.Expr(value):
                self.value(value, scope)
            case ast.Assign(targets, value):
                result = self.value(value, scope)
                for target in targets:
                    self._assign(target, result, scope)
            case ast.AnnAssign(target, _, value) if value:
                self._assign(target, self.value(value, scope), scope)
            case ast.AugAssign(target, op, value):
                before = self.value(target, scope)
                result = self.operate(op, before, self.value(value, scope))
                if isinstance(before, np.ndarray | list):
                    self.set_item(before, slice(None), result)
                self._assign(target, before if isinstance(before, np.ndarray | list) else result, scope)
            case ast.If(test, body, orelse):
                self.branches.branch(self.value(test, scope), *(partial(self._block, x, scope) for x in (body, orelse)))
            case ast.For() | ast.While():
                self._loop(node, scope)
            case ast.Return(value):
                self._flag(scope, value and self.value(value, scope), RESULT)
                self._flag(scope, True, RETURNED, _LEAVING, _SKIPPING)
            case ast.Break():
                self._flag(scope, True, _LEAVING, _SKIPPING)
            case ast.Continue():
                self._flag(scope, True, _SKIPPING)
            case ast.Raise():
                raise Raised(f"{self.place} raises an error")
            case ast.Try():
                self._try(node, scope)
            case ast.With(_, body):  # such as numpy's errstate
                self._block(body, scope)
            case ast.Match(subject, cases):
                self._match(self.value(subject, scope), cases, scope)
            case ast.FunctionDef(name):
                self._store(name, self._closure(node, scope), scope)
            case ast.Global(names) | ast.Nonlocal(names):
                scope.shared.update(names)
            case ast.Import(names):
                for alias in names:
                    module = importlib.import_module(alias.name) if alias.asname else __import__(alias.name)
                    self._store(alias.asname or module.__name__, module, scope)
            case ast.ImportFrom(source, names, level):
                module = __import__(source or "", scope.module, None, [alias.name for alias in names], level)
                for alias in names:
                    self._store(alias.asname or alias.name, getattr(module, alias.name), scope)
            case ast.Pass() | ast.Assert() | ast.AnnAssign():
                pass
            case _:
                raise Untraceable(f"has a statement of the kind {type(node).__name__}")

    def _loop(self, node: ast.For | ast.While, scope: Scope) -> None:
        def once(item: Any = MISSING) -> None:
            if isinstance(node, ast.For):
                self._assign(node.target, self.loaded(item), scope)
            self._block(node.body, scope)
            self._flag(scope, scope.variables[_LEAVING], _SKIPPING)

        def repeat(test: ast.expr, rounds: int) -> None:
            while (condition := self._goes_on(test, scope)) is True:
                once()
            if condition is not False and rounds == _ROUNDS:
                raise Refusal(f"{self.place} is a loop with no bound on its rounds")

            def again() -> None:
                self._flag(scope, False, RETURNED, _LEAVING, _SKIPPING)
                once()
                repeat(test, rounds + 1)

            self.branches.branch(condition, again, lambda: None)

        if isinstance(node, ast.While):
            if not self._wraps(node, scope):
                repeat(node.test, 0)
        elif is_a(items := self.value(node.iter, scope), "opaque"):
            raise Refusal(f"{self.place} is a loop with no bound on its rounds")
        else:
            self._in_turn((partial(once, item) for item in items), scope, _LEAVING)
        self._block(node.orelse, scope)
        self._flag(scope, scope.variables[RETURNED], _LEAVING, _SKIPPING)

    def _goes_on(self, test: ast.expr, scope: Scope) -> Value:
        leaving = scope.variables[_LEAVING]
        return self.branches.decided(self.branches.branch(leaving, lambda: False, lambda: self.value(test, scope)))

    def _wraps(self, loop: ast.While, scope: Scope) -> bool:
        """``while x > limit: x -= period`` and its mirror image are a modulo, and so are the two in a row."""
        match loop.body:
            case [ast.Assign([target]) | ast.AugAssign(target)] if isinstance(loop.test, ast.Compare):
                condition, before = self.value(loop.test, scope), self.value(target, scope)
            case _:
                return False
        with self.branches.undone():
            self._block(loop.body, scope)
            after = self.value(target, scope)
        if not (is_a(condition, "<", "<=") and is_a(after, "+", "-") and after.args[0] is before):
            return False
        falls, period = condition.args[1] is before, after.args[1]
        limit = condition.args[not falls]
        if condition.args[falls] is not before or not (is_constant(limit) and is_constant(period)):
            return False
        if float(period) <= 0 or falls != (after.op == "-"):
            return False
        x, other, size = self.wrapped.get(before, (before, math.nan, math.nan))
        if math.isclose(float(size), float(period)) and math.isclose(
            float(limit - other), (2 * falls - 1) * float(size)
        ):
            low = other if falls else limit
            result = make("mod", x - low, period) + low
        else:
            moved = (
                limit - make("mod", limit - before, period) if falls else limit + make("mod", before - limit, period)
            )
            self.wrapped[result := make("where", condition, moved, before)] = before, limit, period
        self._assign(target, result, scope)
        return True

    def _try(self, node: ast.Try, scope: Scope) -> None:
        self._handlers += bool(node.handlers)
        try:
            self._block(node.body, scope)
            rest = node.orelse
        except (Refusal, Raised):
            raise
        except Exception as error:
            fitting = [h for h in node.handlers if not h.type or isinstance(error, self.value(h.type, scope))]
            if not fitting:
                raise
            rest = fitting[0].body
        finally:
            self._handlers -= bool(node.handlers)
        self._block([*rest, *node.finalbody], scope)

    def _match(self, subject: Any, cases: Sequence[ast.match_case], scope: Scope) -> None:
        def fits(pattern: ast.pattern) -> Value:
            match pattern:
                case ast.MatchValue(value):
                    return self.operate(ast.Eq(), subject, self.value(value, scope))
                case ast.MatchOr(patterns):
                    return make("or", *map(fits, patterns))
                case ast.MatchAs(None, None):
                    return True
            raise Untraceable("matches a pattern that is not a plain value")

        if cases:
            holds = make("and", fits(cases[0].pattern), cases[0].guard is None or self.value(cases[0].guard, scope))
            self.branches.branch(
                holds, partial(self._block, cases[0].body, scope), partial(self._match, subject, cases[1:], scope)
            )

    def _store(self, name: str, value: Any, scope: Scope) -> None:
        self.branches.touch(scope.holder(name) if name in scope.shared else scope.variables)[name] = value

    def _assign(self, target: ast.expr, value: Any, scope: Scope) -> None:
        match target:
            case ast.Name(name):
                self._store(name, value, scope)
                self._name(value, name)
            case ast.Attribute(owner, name):
                self.set_attribute(self.value(owner, scope), _mangled(name, scope), value)
                self._name(value, name)
            case ast.Subscript(container, index):
                self.set_item(self.value(container, scope), self.value(index, scope), value)
            case ast.Tuple(parts) | ast.List(parts):
                items = [value] * len(parts) if is_a(value, "opaque") else [self.loaded(item) for item in value]
                for place, part in enumerate(parts):
                    if isinstance(part, ast.Starred):
                        end = len(items) - (len(parts) - place - 1)
                        items[place:end] = [items[place:end]]
                for part, item in zip(parts, items, strict=True):
                    self._assign(part.value if isinstance(part, ast.Starred) else part, item, scope)

    def _name(self, value: Any, name: str) -> None:
        if not is_constant(value) and name.strip("_") and isinstance(self.names.get(value, Hint()), Hint):
            self.names[value] = name
        elif isinstance(value, np.ndarray) and value.dtype == object:
            for place, item in enumerate(value.flat, 1):
                if not is_constant(item):
                    self.names.setdefault(item, Hint(f"{name}{place}" if value.size > 1 else name))

    # Expressions

    def value(self, node: ast.expr, scope: Scope) -> Any:
        return self._guarded(node, scope, self._evaluate)

    def _evaluate(self, node: ast.expr, scope: Scope) -> Any:
        value = partial(self.value, scope=scope)
        match node:
            case ast.Constant(constant):
                return constant
            case ast.Name(name):
                if is_a((holder := scope.holder(name))[name], "where"):  # as the sides of an `if` have left it
                    self._name(holder[name], name)
                return self.loaded(holder[name], holder, name if holder is scope.module else None)
            case ast.Attribute(owner, name):
                return self.attribute(value(owner), _mangled(name, scope))
            case ast.Subscript(container, index):
                return self.item(value(container), value(index))
            case ast.Slice(lower, upper, step):
                return slice(*(part and value(part) for part in (lower, upper, step)))
            case ast.Tuple(items) | ast.Set(items):
                return tuple(self._spread(items, scope))
            case ast.List(items):
                return self.branches.born(self._spread(items, scope))
            case ast.Dict(keys, items):
                parts = [{value(key): value(x)} if key else value(x) for key, x in zip(keys, items, strict=True)]
                return self.branches.born({key: item for part in parts for key, item in part.items()})
            case ast.BinOp(left, op, right):
                return self.operate(op, value(left), value(right))
            case ast.UnaryOp(op, operand):
                return self.operate(op, value(operand))
            case ast.BoolOp(op, [first, *others]):
                known, rest = value(first), ast.copy_location(ast.BoolOp(op, others), node)
                ways = (lambda: known, lambda: value(rest))
                return self.branches.branch(known, *ways[:: 1 if isinstance(op, ast.Or) else -1]) if others else known
            case ast.Compare(left, ops, rights):
                sides = [value(side) for side in (left, *rights)]
                results = [self.operate(*step) for step in zip(ops, sides, sides[1:], strict=False)]
                return results[0] if len(results) == 1 else make("and", *(objects(x).item() for x in results))
            case ast.IfExp(test, body, orelse):
                return self.branches.branch(value(test), lambda: value(body), lambda: value(orelse))
            case ast.NamedExpr(target, named):
                self._assign(target, result := value(named), scope)
                return result
            case ast.Lambda():
                return self._closure(node, scope)
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops) | ast.SetComp(item, loops):
                return self.branches.born([self.value(item, inner) for inner in self._rounds(loops, scope)])
            case ast.DictComp(key, item, loops):
                return self.branches.born({self.value(key, s): self.value(item, s) for s in self._rounds(loops, scope)})
            case ast.JoinedStr(parts):
                return "".join(
                    str(value(part.value if isinstance(part, ast.FormattedValue) else part)) for part in parts
                )
            case ast.Call(ast.Name("super"), []):
                return super(scope.holder("__class__")["__class__"], scope.holder(" self")[" self"])
            case ast.Call(called, args, keywords):
                function, given = value(called), self._spread(args, scope)
                parts = [
                    {keyword.arg: value(keyword.value)} if keyword.arg else value(keyword.value) for keyword in keywords
                ]
                self.file, self.line = scope.file, node.lineno
                return self.call(function, given, {key: item for part in parts for key, item in part.items()})
        raise Untraceable(f"has an expression of the kind {type(node).__name__}")

    def _spread(self, items: Sequence[ast.expr], scope: Scope) -> list[Any]:
        parts = (self.value(x.value, scope) if isinstance(x, ast.Starred) else [self.value(x, scope)] for x in items)
        return [item for part in parts for item in part]

    def _rounds(self, loops: Sequence[ast.comprehension], scope: Scope) -> Iterator[Scope]:
        if not loops:
            yield scope
            return
        for item in self.value(loops[0].iter, scope):
            inner = Scope(self.branches.born({}), scope, scope.module, scope.file, scope.owner)
            self._assign(loops[0].target, self.loaded(item), inner)
            if all(self.branches.decided(self.value(test, inner)) for test in loops[0].ifs):
                yield from self._rounds(loops[1:], inner)


@dataclass(frozen=True)
class _Closure:
    """A function that the followed code defines. A library may call it too."""

    run: Callable[..., Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.run(*args, **keywords)


def _mangled(name: str, scope: Scope) -> str:
    is_private = name.startswith("__") and not name.endswith("__")
    return f"_{scope.owner.rpartition('.')[2].lstrip('_')}{name}" if is_private else name


def _bound(
    node: Definition, defaults: Sequence[Any], named: dict[str, Any], args: Sequence[Any], keywords: dict[str, Any]
) -> dict[str, Any]:
    """The values of a function's arguments."""
    kind, declared = inspect.Parameter, node.args
    names = [argument.arg for argument in (*declared.posonlyargs, *declared.args)]
    given = dict(zip(names[::-1], defaults[::-1], strict=False)) | named
    kinds = dict.fromkeys(names, kind.POSITIONAL_OR_KEYWORD) | {
        argument.arg: passing
        for arguments, passing in (
            ([declared.vararg], kind.VAR_POSITIONAL),
            (declared.kwonlyargs, kind.KEYWORD_ONLY),
            ([declared.kwarg], kind.VAR_KEYWORD),
        )
        for argument in arguments
        if argument
    }
    signature = inspect.Signature(
        [kind(name, passing, default=given.get(name, kind.empty)) for name, passing in kinds.items()]
    )
    (call := signature.bind(*args, **keywords)).apply_defaults()
    return dict(call.arguments) | ({" self": args[0]} if args else {})
