"""Interval bounds on the transition kernel: the result of stage 2.

For every point x of region i there is a distribution p within row i's intervals under which no barrier with
values in [0, 1], and 1 on the unsafe set, has a smaller expectation than under the true kernel ``T(· | x)``.
Stored entries enclose the true probabilities; the mass of the entries left out is added to the unsafe set's.
A state on a face between cells may be counted in any of them, and the partition's outer faces belong to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nnsbf.bounds.partition.grids import Partition
from nnsbf.models.arrays import Arrays, Floats, Ints, digest


@dataclass(frozen=True, eq=False)
class Kernel:
    """Compressed rows, one for each source: entries ``starts[i]:starts[i + 1]``, with increasing ``targets``.

    The last entry of every row is the unsafe set, whose number is ``partition.size``. ``dynamics_hash`` and
    ``noise_hash`` name what the kernel was made for; they are empty for another tool's file. ``atoms`` says
    that a step can land on a face with positive probability.
    """

    partition: Partition
    starts: Ints
    targets: NDArray[np.int32]
    lower: Floats
    upper: Floats
    dynamics_hash: str = ""
    noise_hash: str = ""
    atoms: bool = False

    @property
    def size(self) -> int:
        return self.partition.size

    @property
    def dim(self) -> int:
        return self.partition.dim

    @property
    def sources(self) -> Ints:
        """The source of each entry."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    @property
    def hash(self) -> str:
        return digest(self.to_arrays())

    def to_arrays(self) -> Arrays:
        names = ("starts", "targets", "lower", "upper")
        arrays = {"regions": self.partition.regions, **{name: getattr(self, name) for name in names}}
        return arrays | ({"atoms": np.ones(())} if self.atoms else {})

    @classmethod
    def from_arrays(cls, arrays: Arrays, dynamics_hash: str = "", noise_hash: str = "") -> Kernel:
        entries = (arrays[name] for name in ("starts", "targets", "lower", "upper"))
        starts, targets, lower, upper = entries
        partition = Partition.from_regions(arrays["regions"])
        return cls(partition, starts, targets, lower, upper, dynamics_hash, noise_hash, "atoms" in arrays)
