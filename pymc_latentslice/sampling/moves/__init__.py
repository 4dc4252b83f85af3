"""The moves that warm-up mixes, one to a module."""

from pymc_latentslice.sampling.moves.continuous.axes import Axes
from pymc_latentslice.sampling.moves.continuous.basin_jump import BasinJump
from pymc_latentslice.sampling.moves.continuous.components import ComponentJump
from pymc_latentslice.sampling.moves.continuous.conjugate import Conjugate
from pymc_latentslice.sampling.moves.continuous.differential import DifferentialEvolution
from pymc_latentslice.sampling.moves.continuous.elements import Elements
from pymc_latentslice.sampling.moves.continuous.ellipse import Ellipse
from pymc_latentslice.sampling.moves.continuous.hamiltonian import Hamiltonian
from pymc_latentslice.sampling.moves.continuous.independence import Independence
from pymc_latentslice.sampling.moves.continuous.prior_ellipse import PriorEllipse
from pymc_latentslice.sampling.moves.continuous.transport_ellipse import TransportEllipse
from pymc_latentslice.sampling.moves.continuous.wide import Wide
from pymc_latentslice.sampling.moves.discrete.ancestral import Ancestral
from pymc_latentslice.sampling.moves.discrete.markov_basis import MarkovBasis
from pymc_latentslice.sampling.moves.discrete.relocation import Relocation
from pymc_latentslice.sampling.moves.discrete.swap import Swap
from pymc_latentslice.sampling.moves.discrete.sweep import Sweep
from pymc_latentslice.sampling.moves.discrete.transfer import Shift, Transfer
from pymc_latentslice.sampling.moves.joint.carry import Carry
from pymc_latentslice.sampling.moves.joint.scan import GibbsScan
from pymc_latentslice.sampling.moves.move import Move

MOVES: tuple[type[Move], ...] = (
    Ellipse,
    Axes,
    Elements,
    DifferentialEvolution,
    Wide,
    Independence,
    TransportEllipse,
    Hamiltonian,
    Conjugate,
    ComponentJump,
    BasinJump,
    PriorEllipse,
    Sweep,
    MarkovBasis,
    Swap,
    Transfer,
    Shift,
    Relocation,
    Ancestral,
    GibbsScan,
    Carry,
)
