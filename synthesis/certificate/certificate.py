"""A certificate: the problem, the dynamics, the barrier, its evidence and the claim."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from nnsbf.bounds.inclusion.inclusion import Inclusion
from nnsbf.models.arrays import digest
from nnsbf.models.dynamics import Dynamics
from nnsbf.models.errors import InputError
from nnsbf.models.networks.comparison import Comparison
from nnsbf.models.noise.noise import Noise
from nnsbf.models.properties.specification import Specification
from nnsbf.synthesis.barriers.result import BarrierResult

if TYPE_CHECKING:
    from nnsbf.bounds.kernel.kernel import Kernel


@dataclass(frozen=True, eq=False)
class Certificate:
    """The claim is about the first of ``dynamics``, ``inclusion`` and ``kernel`` that is present.

    Beside ``dynamics``, an inclusion is evidence, made by ``propagator``. A kernel is stored only if it came from a
    file; one that was computed, with ``kernel_splits``, is computed again by the checker. ``imported`` says which
    of "bounds" and "kernel" came from a file, if any. ``record`` is about the run, and ``networks`` about the
    models in the dynamics and their comparison with the originals. Neither is part of the proof.
    """

    spec: Specification
    noise: Noise | None
    result: BarrierResult
    dynamics: Dynamics | None = None
    inclusion: Inclusion | None = None
    kernel: Kernel | None = None
    imported: str = ""
    propagator: str = "crown"
    kernel_splits: int = 1
    states: tuple[str, ...] = ()
    name: str = "problem"
    record: Mapping[str, Any] = field(default_factory=dict)
    networks: tuple[Comparison, ...] = ()

    @property
    def risk_bound(self) -> float:
        return self.result.risk_bound

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the user's ``states``, and then of the hidden ones."""
        return (*self.states, *(state.name for state in (self.dynamics.hidden if self.dynamics else ())))

    @property
    def subject(self) -> Dynamics | Inclusion | Kernel:
        subject = self.dynamics or self.inclusion or self.kernel
        if subject is None:
            raise InputError("the certificate holds no dynamics, bounds or kernel: make it again")
        return subject

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on how the stored dynamics may differ from the system that the user has in mind."""
        notes = (
            self.dynamics.caveat if self.dynamics else "",
            flow.claim if self.dynamics and (flow := self.dynamics.flow) else "",
            *(network.note for network in self.networks),
        )
        doubts = (f"Take care: {doubt}." for doubt in self.remarks("doubts"))
        return tuple(dict.fromkeys(filter(None, (*notes, *doubts, *self.remarks("notes")))))

    @property
    def comparisons(self) -> dict[str, Any]:
        """What the run found for the ``environment`` and the ``transitions``: a ``text``, ``notes`` and ``doubts``."""
        try:
            return {
                key: {"text": str(found["text"])} | {kind: list(map(str, found[kind])) for kind in ("notes", "doubts")}
                for key, found in self.record.get("comparisons", {}).items()
            }
        except (AttributeError, LookupError, TypeError):
            raise InputError("the certificate's record of its comparisons is damaged: make it again") from None

    def remarks(self, kind: str) -> list[str]:
        """The "notes" or the "doubts" of all those comparisons."""
        return [remark for finding in self.comparisons.values() for remark in finding[kind]]

    @property
    def hashes(self) -> dict[str, str]:
        """The hashes of the dynamics and of the problem, computed from the contents as they are now."""
        return {
            "dynamics_hash": self.subject.hash,
            "problem_hash": problem_hash(self.subject, self.noise, self.spec),
        }


def problem_hash(subject: Dynamics | Inclusion | Kernel, noise: Noise | None, spec: Specification) -> str:
    return digest(subject.hash, None if noise is None else noise.content, spec.to_arrays())
