"""Section 4.1 of the paper: a Dirichlet process mixture of normals, with no truncation.

A label ranges over all of 0, 1, 2, ..., but Walker's transition looks at only k of them, so
atoms can be made on demand. The check is the paper's own: the slice sampler of Walker (2007) and
Kalli, Griffin and Walker, which is exact too but needs a latent variable per observation.
We add swaps of whole atoms to both.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from common import Answer, Comparison, Quantities, figure
from scipy import stats

from pymc_latentslice import walker_transition

ALPHA, TAU, K, SWAPS = 2.0, 0.5, 5, 12
CENTRES = np.array([-4.0, 0.0, 8.0])
GRID = np.linspace(-8, 12, 101)


def simulate(n: int) -> np.ndarray:
    rng = np.random.default_rng(6)
    return rng.normal(rng.choice(CENTRES, n))


def first_labels(x: np.ndarray) -> np.ndarray:
    """Six groups of equal size, from left to right."""
    return x.argsort().argsort() * 6 // len(x)


class Atoms:
    """The atoms looked at so far. The rest follow their prior, so they can be drawn when needed."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.weight: list[float] = []
        self.mean: list[float] = []
        self.precision: list[float] = []
        self.unbroken = 1.0

    def add(self, share: float, mean: float, precision: float) -> None:
        self.weight.append(share * self.unbroken)
        self.mean.append(mean)
        self.precision.append(precision)
        self.unbroken *= 1 - share

    def extend(self) -> None:
        self.add(self.rng.beta(1, ALPHA), self.rng.normal(), self.rng.gamma(TAU, 1 / TAU))

    def log_joint(self, x: float, label: int) -> float:
        while label >= len(self.weight):
            self.extend()
        weight, mean, precision = self.weight[label], self.mean[label], self.precision[label]
        return math.log(weight * math.sqrt(precision)) - precision * (x - mean) ** 2 / 2

    def given(self, x: np.ndarray, labels: np.ndarray) -> "Atoms":
        """The conjugate updates, up to the last atom in use."""
        rng, counts = self.rng, np.bincount(labels)
        old = np.array(self.precision[: len(counts)] or np.ones(len(counts)))
        variance = 1 / (1 + counts * old)
        mean = rng.normal(variance * old * np.bincount(labels, x), np.sqrt(variance))
        squares = np.bincount(labels, (x - mean[labels]) ** 2)
        precision = rng.gamma(TAU + counts / 2, 1 / (TAU + squares / 2))
        share = rng.beta(1 + counts, ALPHA + len(x) - counts.cumsum())
        atoms = Atoms(rng)
        for atom in zip(share, mean, precision, strict=True):
            atoms.add(*atom)
        return atoms


def walker_labels(x: np.ndarray, labels: np.ndarray, atoms: Atoms) -> np.ndarray:
    return np.array(
        [
            walker_transition(partial(atoms.log_joint, value), label, K, lower=0, rng=atoms.rng)
            for value, label in zip(x.tolist(), labels.tolist(), strict=True)
        ]
    )


def slice_labels(x: np.ndarray, labels: np.ndarray, atoms: Atoms) -> np.ndarray:
    heights = atoms.rng.uniform(0, np.take(atoms.weight, labels))
    while atoms.unbroken > heights.min():
        atoms.extend()
    scores = (np.log(atoms.precision) - (x[:, None] - atoms.mean) ** 2 * atoms.precision) / 2
    scores[heights[:, None] > atoms.weight] = -np.inf
    return (scores + atoms.rng.gumbel(size=scores.shape)).argmax(1)


def reorder(labels: np.ndarray, atoms: Atoms) -> np.ndarray:
    """Metropolis swaps of neighbouring atoms, with their shares and means to be drawn afresh.

    The prior favours early atoms, and no move of one label can change the order of large clusters.
    """
    while len(atoms.precision) <= SWAPS:
        atoms.extend()
    for j in range(SWAPS):
        first, second, later = labels == j, labels == j + 1, ALPHA + (labels > j + 1).sum()
        if atoms.rng.random() < (later + second.sum()) / (later + first.sum()):
            labels = labels + first - second
            atoms.precision[j : j + 2] = atoms.precision[j + 1], atoms.precision[j]
    return labels


def density(weight: np.ndarray, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A mixture's density on the grid."""
    kernels = np.exp(-precision * (GRID[:, None] - mean) ** 2 / 2)
    return kernels @ (weight * np.sqrt(precision / (2 * np.pi)))


def gibbs(x: np.ndarray, relabel: Callable, sweeps: int, seed: int, chains: int = 2) -> np.ndarray:
    """Draws of the density, shaped (chain, draw, grid). The first fifth is discarded."""
    densities = np.empty((chains, sweeps, len(GRID)))
    for chain, rng in enumerate(np.random.default_rng(seed).spawn(chains)):
        labels, atoms = first_labels(x), Atoms(rng)
        for sweep in range(sweeps):
            atoms = atoms.given(x, labels)
            labels = relabel(x, labels, atoms)
            atoms.extend()  # on average, one new atom with all the unbroken stick is all the rest
            weight = np.r_[atoms.weight[:-1], atoms.weight[-1] + atoms.unbroken]
            densities[chain, sweep] = density(weight, *np.array([atoms.mean, atoms.precision]))
            labels = reorder(labels, atoms)
    return densities[:, sweeps // 5 :]


def heights(densities: np.ndarray) -> Quantities:
    return {f"density at {x}": densities[..., np.abs(GRID - x).argmin()] for x in (-4, -2, 0, 8)}


def compare(name: str, x: np.ndarray, densities: np.ndarray, sweeps: int) -> Comparison:
    """Draw the predictive density beside that from `sweeps` sweeps of the slice sampler."""
    reference = gibbs(x, slice_labels, sweeps, seed=2, chains=4)
    with figure(name, 1) as axes:
        axes.hist(x, 50, density=True, color="0.88", label="data")
        axes.plot(GRID, stats.norm.pdf(GRID[:, None], CENTRES).mean(1), "k:", label="truth")
        axes.plot(GRID, densities.mean((0, 1)), linewidth=2, label=f"Walker's kernel, k = {K}")
        axes.plot(GRID, reference.mean((0, 1)), "--", label="slice sampler")
        axes.set(xlabel="x", ylabel="predictive density")
        axes.legend(loc=(0.53, 0.6))
    answers = {quantity: Answer.of(draws) for quantity, draws in heights(reference).items()}
    return Comparison(answers, {"published": heights(densities)})


def main(n: int = 400, sweeps: int = 400) -> Comparison:
    x = simulate(n)
    return compare("dirichlet_untruncated", x, gibbs(x, walker_labels, sweeps, seed=1), 8 * sweeps)


if __name__ == "__main__":
    print(main())
