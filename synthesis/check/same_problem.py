"""Whether a certificate is about a given problem. The order in which a problem lists things does not matter."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.bounds.kernel.kernel import Kernel
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import require_type
from nnsbf.models.graph.graph import Affine, Graph, Product, Unary
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.sets import Box
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.certificate.certificate import Certificate

from .failure import CheckFailed


@runtime_checkable
class Statement(Protocol):
    """What a certificate may be about, such as a `Problem`."""

    @property
    def dynamics(self) -> Dynamics | Inclusion | Kernel: ...

    @property
    def noise(self) -> Noise | None: ...

    @property
    def spec(self) -> Specification: ...


def require_same(certificate: Certificate, problem: Statement) -> None:
    """Raises `CheckFailed`, and names each difference, unless the model, noise, sets and horizon are the same."""
    require_type(problem, Statement, "problem", "a Problem, such as load_problem(path)")
    ours, theirs, terms = certificate.spec, problem.spec, _Terms()
    same_model, same_noise = _same_system(certificate, problem, terms)
    noises = [
        noise and "; ".join(" ".join(row) for row in noise.facts()) for noise in (certificate.noise, problem.noise)
    ]
    kernel_alone = isinstance(certificate.subject, Kernel) and None in noises
    differences = {
        "the model": not same_model,
        f"the noise ({noises[0]}, not {noises[1]})": not same_noise and not kernel_alone,
        f"the safe set ({ours.safe}, not {theirs.safe})": terms.of_union([ours.safe]) != terms.of_union([theirs.safe]),
        "the initial set": terms.of_union(ours.initial) != terms.of_union(theirs.initial),
        "the obstacles": terms.of_union(ours.obstacles) != terms.of_union(theirs.obstacles),
        "the target": terms.of_union(ours.target) != terms.of_union(theirs.target),
        "the final set": terms.of_union(ours.final) != terms.of_union(theirs.final),
        f"the start ({ours.start}, not {theirs.start})": ours.start != theirs.start,
        "the states that are hidden": ours.hidden != theirs.hidden,
        f"the horizon ({ours.horizon}, not {theirs.horizon})": ours.horizon != theirs.horizon,
    }
    if names := [name for name, differs in differences.items() if differs]:
        raise CheckFailed(f"the certificate is about another problem: it differs in {' and in '.join(names)}")


def in_words_of(problem: Statement, certificate: Certificate) -> Certificate:
    """For showing: the certificate with the names and texts of the problem that it is about, in place of its own."""
    dynamics = problem.dynamics if isinstance(problem.dynamics, Dynamics) else certificate.dynamics
    states = getattr(problem, "states", certificate.states)
    return replace(
        certificate, spec=problem.spec, noise=problem.noise or certificate.noise, dynamics=dynamics, states=states
    )


def _same_system(certificate: Certificate, problem: Statement, terms: _Terms) -> tuple[bool, bool]:
    """Whether the model is the same, and whether the noise is. Disturbances are matched by order, or else by name."""
    ours, theirs, noise = certificate.subject, problem.dynamics, problem.noise
    same = ours.hash == theirs.hash, (certificate.noise and certificate.noise.hash) == (noise and noise.hash)
    if all(same) or not (isinstance(ours, Dynamics) and isinstance(theirs, Dynamics) and noise and certificate.noise):
        return same
    if sorted(ours.disturbances) != sorted(theirs.disturbances) or ours.dim != theirs.dim or ours.flow or theirs.flow:
        return same
    reordered = noise.fitted(noise.dim, ours.disturbances)
    return terms.of_dynamics(ours) == terms.of_dynamics(theirs), certificate.noise.hash == reordered.hash


class _Terms:
    """Numbers the values of graphs so that two get one number only if they are the same term of the named inputs.

    The order of the nodes, of a sum's terms and of a product's factors is left out of a term.
    """

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def of_dynamics(self, dynamics: Dynamics) -> set[Hashable]:
        """Where modes touch, a bound holds for both, so their order does not matter."""
        inputs = [*range(dynamics.dim), *dynamics.disturbances]
        return {(mode.where, tuple(self._of_graph(mode.graph, inputs))) for mode in dynamics.modes}

    def of_union(self, boxes: Sequence[Box]) -> set[Hashable]:
        return {
            (box.faces, box.constraints and frozenset(self._of_graph(box.constraints.graph, range(box.dim))))
            for box in boxes
        }

    def _number(self, term: Hashable) -> int:
        return self._numbers.setdefault(term, len(self._numbers))

    def _of_graph(self, graph: Graph, inputs: Sequence[Hashable]) -> list[int]:
        numbers = np.empty(graph.starts[-1], np.int64)
        numbers[: graph.inputs] = [self._number(("input", name)) for name in inputs]
        for node, start in zip(graph.nodes, graph.starts, strict=False):
            reads, terms = numbers[node.sources], list[Hashable]()
            if isinstance(node, Affine):
                for weights, bias in zip(node.weight, node.bias.tolist(), strict=True):
                    used = np.flatnonzero(weights)
                    used = used[np.lexsort((weights[used], reads[used]))]
                    terms.append(("sum", reads[used].tobytes(), weights[used].tobytes(), bias))
            elif isinstance(node, Unary):
                terms += [(node.function, *pair) for pair in zip(reads.tolist(), node.parameter.tolist(), strict=True)]
            else:
                arguments = reads.reshape(-1, node.size).T.tolist()
                terms += [
                    ("product", *sorted(row)) if isinstance(node, Product) else (node.function, *row)
                    for row in arguments
                ]
            numbers[start : start + node.size] = [self._number(term) for term in terms]
        return list(numbers[graph.outputs].tolist())
