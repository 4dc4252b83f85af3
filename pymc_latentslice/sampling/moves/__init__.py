"""The moves that the self-tuned continuous sampler mixes, one to a module."""

from pymc_latentslice.sampling.moves.continuous.axes import Axes
from pymc_latentslice.sampling.moves.continuous.conjugate import Conjugate
from pymc_latentslice.sampling.moves.continuous.differential import Hop
from pymc_latentslice.sampling.moves.continuous.elements import Elements
from pymc_latentslice.sampling.moves.continuous.ellipse import Ellipse
from pymc_latentslice.sampling.moves.continuous.hamiltonian import Trajectory
from pymc_latentslice.sampling.moves.continuous.independence import Leap
from pymc_latentslice.sampling.moves.continuous.transport_ellipse import Bent
from pymc_latentslice.sampling.moves.continuous.wide import Wide

MOVES = (Ellipse, Axes, Elements, Hop, Wide, Leap, Bent, Trajectory, Conjugate)
