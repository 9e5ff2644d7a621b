"""An ensemble: all members are evaluated, and a disturbance selects the outputs of one at each step."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

from nnsbf.models.errors import InputError
from nnsbf.models.graph.graph import Graph
from nnsbf.models.networks.network import draws_of
from nnsbf.models.noise.laws import Discrete, Law, WholeInterval

from .algebra import SELECT
from .blocks import Block
from .evaluation import Names, Place, Value, placed
from .expressions import Expression, Step

MEMBER_CHOICES = ("any", "random")
MAX_MEMBERS = 32


def connect_members(
    graphs: Sequence[Graph], member: str | None, place: Place, names: Names, connect: Callable[[Graph, Names], Block]
) -> tuple[list[Block], list[Value]]:
    """A block for each member, and the values that select among their outputs. One model needs no such value.

    ``place`` is that of the keys ``model`` and ``member``, and ``connect`` wires one member.
    """
    with placed(*place, "member"):
        if member not in (None, *MEMBER_CHOICES):
            raise InputError(f"member is {member!r}: give {' or '.join(MEMBER_CHOICES)}")
    _require_alike(graphs, place)
    blocks = [
        connect(graph, member_names)
        for graph, member_names in zip(graphs, [names, *(copy.deepcopy(names) for _ in graphs[1:])], strict=True)
    ]
    if (count := len(blocks)) == 1:
        return blocks, []
    index = f"member for {next(iter(blocks[0].shown.values()))}"
    numbers = tuple(range(1, count + 1))
    law: Law = Discrete(numbers, (1 / count,) * count) if member == "random" else WholeInterval(1, count)
    values = []
    for name in blocks[0].outputs:
        operands = [index, *(_of_member(name, number) for number in numbers)]
        steps = (*(Step("name", operand) for operand in operands), Step("call", SELECT, len(operands)))
        values.append(Value(name, Expression(name, steps), (*place, "model")))
    members = [
        replace(
            block,
            outputs={_of_member(name, number): output for name, output in block.outputs.items()},
            laws={**block.laws, index: law},
            remark=f"{block.remark}; member {number} of {count}",
        )
        for number, block in enumerate(blocks, 1)
    ]
    return members, values


def require_member_count(count: int) -> None:
    if not 1 <= count <= MAX_MEMBERS:
        raise InputError(f"the ensemble has {count:,} members: give from 1 to {MAX_MEMBERS}")


def _of_member(name: str, number: int) -> str:
    return f"{name} of member {number}"


def _require_alike(graphs: Sequence[Graph], place: Place) -> None:
    with placed(*place, "model"):
        require_member_count(len(graphs))
    first = graphs[0]
    for number, graph in enumerate(graphs):
        if (graph.inputs, graph.outputs.size) != (first.inputs, first.outputs.size):
            with placed(*place, "model", number):
                raise InputError(
                    f"this member maps {graph.inputs} inputs to {graph.outputs.size} outputs, but the first maps "
                    f"{first.inputs} to {first.outputs.size}: give members of one shape"
                )
        if draws_of(graph) != draws_of(first):
            with placed(*place, "model", number):
                raise InputError("this member samples by other laws than the first: give members that explore alike")
