"""What the moves of several integers share: their blocks as plain data, and their binding."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_latentslice.density.factors.colouring import colour_blocks, one_at_a_time
from pymc_latentslice.density.factors.sites import as_sites
from pymc_latentslice.jit.binding import Bound, Stored, bind
from pymc_latentslice.sampling.chains.chain import Kind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, block_sweep
from pymc_latentslice.sampling.kernels.colours import Bench
from pymc_latentslice.sampling.moves.discrete.pilot import PILOT_GAIN, Candidates, pilot
from pymc_latentslice.sampling.moves.move import Geometry, Move, Survey


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block b has the *places* starts[b]:starts[b + 1] of `elements` and of `steps`.

    The blocks of one family are kept or dropped together, since each alone may seldom get to move.
    """

    starts: np.ndarray
    elements: np.ndarray
    steps: np.ndarray  # of a block that is one fixed direction; otherwise all are 1
    families: np.ndarray
    scales: np.ndarray  # the typical multiple of its direction by which a block moves

    @classmethod
    def of(cls, rows: sparse.csr_array, families: ArrayLike | None = None) -> Self:
        """A block for each row of a (block, element) matrix. By default each is its own family."""
        count, rows = rows.shape[0], rows.sorted_indices()
        places = rows.indptr.astype(int), rows.indices.astype(int), rows.data.astype(float)
        families = np.arange(count) if families is None else families
        return cls(*places, np.unique(families, return_inverse=True)[1], np.ones(count))

    @classmethod
    def empty(cls) -> Self:
        return cls.of(sparse.csr_array((0, 1)))

    def __len__(self) -> int:
        return len(self.families)

    def __add__(self, other: "Blocks") -> "Blocks":
        return Blocks(
            np.r_[0, np.cumsum(np.r_[self.lengths, other.lengths])],
            np.r_[self.elements, other.elements],
            np.r_[self.steps, other.steps],
            np.r_[self.families, other.families + self.families.max(initial=-1) + 1],
            np.r_[self.scales, other.scales],
        )

    def __getitem__(self, kept: np.ndarray) -> "Blocks":
        """The blocks that a mask keeps."""
        starts, places = np.r_[0, np.cumsum(self.lengths[kept])], kept[self.owners]
        by_place = self.elements[places], self.steps[places]
        return Blocks(starts, *by_place, self.families[kept], self.scales[kept])

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def owners(self) -> np.ndarray:
        """The block of each place."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def distinct(self) -> "Blocks":
        """The first of each set of equal blocks. A direction equals its opposite."""
        marks = np.random.default_rng(0).random(self.elements.max(initial=0) + 1)
        hashes = np.abs(np.bincount(self.owners, self.steps * marks[self.elements], len(self)))
        firsts = np.unique(hashes.round(10), return_index=True)[1]
        return self[np.isin(np.arange(len(self)), firsts)]

    def open(self, chain: Conditional) -> tuple[Any, Any]:
        """A `Bench` of the blocks' colours, and a `BlockSpace`, for kernels on this chain."""
        colours = one_at_a_time(as_sites(len(self))).colours
        if chain.colour_count < len(chain.colours.sites):
            density = chain.density
            colours = colour_blocks(density.graph, density.factors, self.owners, self.elements)
        bench = Bench.of(colours, chain.x.size)._replace(free=chain.bench.free)
        space = BlockSpace.of(self.starts, self.elements, self.scales, chain.density.bounds, bench)
        return Stored(bench), Stored(space)


def blocks_by_label(labels: np.ndarray, among: np.ndarray, least: int = 2) -> Blocks:
    """A block for each label that at least so many of these elements have."""
    elements = np.flatnonzero(among)
    rows = np.unique(labels[elements], return_inverse=True)[1]
    shape = rows.max(initial=0) + 1, len(labels)
    members = sparse.csr_array((np.ones(len(rows)), (rows, elements)), shape=shape)
    return Blocks.of(members[np.flatnonzero(np.diff(members.indptr) >= least)])


@dataclass(frozen=True, eq=False)
class JointUpdate(Move[Conditional]):
    """A move of several integers, for where changing one at a time is slow or impossible.

    `unfrozen` has the size of its jump for each element that would be slow or frozen without it,
    and 0 for the others. It is empty until a search has found any.
    """

    kind, rare = Kind.DISCRETE, True
    least_share = 0.12

    unfrozen: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class BlockMove(JointUpdate):
    """A subclass proposes blocks, and gives the kernel that chooses a direction within each."""

    sliced: ClassVar[bool]  # whether it slices along the direction, or proposes one whole step

    blocks: Blocks = field(default_factory=Blocks.empty)

    @abstractmethod
    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        """The blocks that may be worth a pilot run."""

    @abstractmethod
    def aim(self, chain: Conditional, space: BlockSpace) -> Bound:
        """The kernel that calls `add_step` for each block that `space` lists."""

    def rates(self, rivals: np.ndarray) -> np.ndarray:
        """For each block, the transitions in one move. By default each picks two of its elements.

        `rivals` labels the blocks. Where blocks with one label overlap, a move may divide an
        element's transitions among them. In a pilot run each family has a label of its own.
        """
        return self.blocks.lengths / 2

    def is_usable(self, geometry: Geometry) -> bool:
        return len(self.blocks) > 0

    def searched(self, chain: Conditional, survey: Survey) -> Self | None:
        blocks = self.blocks + self.candidates(chain, survey)
        if not len(blocks):
            return None

        def candidates(families: np.ndarray) -> Candidates:
            move = replace(self, blocks=(some := blocks[families[blocks.families]]))
            kernel, space = move._bind(chain, survey.geometry, PILOT_GAIN, some.families)
            return Candidates(kernel, space, some.families[some.owners])

        is_old = np.isin(np.arange(blocks.families.max() + 1), self.blocks.families)
        kept, unfrozen = pilot(chain, survey, candidates, is_old)
        return replace(self, blocks=blocks[kept[blocks.families]].distinct(), unfrozen=unfrozen)

    def usual_evaluations(self, chain: Conditional, geometry: Geometry) -> float:
        return 4 * chain.colour_count

    def bind(self, chain: Conditional, geometry: Geometry, gain: float) -> Bound:
        return self._bind(chain, geometry, gain, np.zeros(len(self.blocks), int))[0]

    def _bind(
        self, chain: Conditional, geometry: Geometry, gain: float, rivals: np.ndarray
    ) -> tuple[Bound, BlockSpace]:
        bench, space = self.blocks.open(chain)
        rates = np.maximum.reduceat(self.rates(rivals)[bench.sites.start], bench.starts[:-1])
        settings = self.aim(chain, space), rates, 0.5, self.sliced, geometry.reach, gain
        return bind(block_sweep, chain.target, chain.state, bench, space, *settings), space
