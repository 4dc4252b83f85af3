"""The moves that the self-tuned continuous sampler mixes, one to a module."""

from pymc_latentslice.moves.axes import Axes
from pymc_latentslice.moves.bent import Bent
from pymc_latentslice.moves.conjugate import Conjugate
from pymc_latentslice.moves.elements import Elements
from pymc_latentslice.moves.ellipse import Ellipse
from pymc_latentslice.moves.hop import Hop
from pymc_latentslice.moves.leap import Leap
from pymc_latentslice.moves.trajectory import Trajectory
from pymc_latentslice.moves.wide import Wide

MOVES = (Ellipse, Axes, Elements, Hop, Wide, Leap, Bent, Trajectory, Conjugate)
