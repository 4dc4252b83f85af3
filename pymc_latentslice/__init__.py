"""Latent slice samplers for PyMC: discrete unknowns, black-box likelihoods and separated modes."""

from pymc_latentslice.results.plotting import plot_evaluations
from pymc_latentslice.steps.cluster import sample_on
from pymc_latentslice.steps.collapsed import CollapsedSlice
from pymc_latentslice.steps.elliptical import EllipticalLatentSlice
from pymc_latentslice.steps.latent_slice import LatentSlice
from pymc_latentslice.steps.registration import register, unregister
from pymc_latentslice.steps.transitions import latent_slice_transition, walker_transition
from pymc_latentslice.steps.walker import WalkerDiscrete

__all__ = [
    "CollapsedSlice",
    "EllipticalLatentSlice",
    "LatentSlice",
    "WalkerDiscrete",
    "latent_slice_transition",
    "plot_evaluations",
    "register",
    "sample_on",
    "unregister",
    "walker_transition",
]
