"""Targets with exact draws. They are skewed or bounded, since symmetry hides mirrored moves."""

import functools
import itertools

import numpy as np

from tests.sampling.harness import Problem


def _skewed_terms(x):
    """A gamma, a normal whose mean and spread follow it, and a beta."""
    if x[0] <= 0 or not 0 < x[2] < 1:
        return np.array([-np.inf])
    normal = -np.log(x[0]) / 2 - (x[1] - x[0]) ** 2 / (2 * x[0])
    return np.array([np.log(x[0]) - x[0] + normal + np.log(x[2]) + 4 * np.log1p(-x[2])])


def _skewed_draw(rng, n):
    gamma = rng.gamma(2, size=n)
    return np.column_stack([gamma, rng.normal(gamma, np.sqrt(gamma)), rng.beta(2, 5, n)])


@functools.cache
def skewed():
    return Problem(_skewed_terms, _skewed_draw, [[(j, [0])] for j in range(3)])


@functools.cache
def screened():
    """The screen is steep, so that the window on it often decides."""
    colours = [[(j, [0])] for j in range(3)]
    return Problem(_skewed_terms, _skewed_draw, colours, screen=lambda x: -30 * x[0])


@functools.cache
def shares():
    """Three skewed and correlated values, on about the scale of log ratios of shares."""

    def terms(x):
        u = np.array([2 * x[0], 2 * x[1] + x[0], 2 * x[2] - x[0]])
        return 2 * u - 2 * np.exp(u)

    def draw(rng, n):
        u = np.log(rng.gamma(2, 1 / 2, (n, 3)))
        return np.column_stack([u[:, 0], u[:, 1] - u[:, 0] / 2, u[:, 2] + u[:, 0] / 2]) / 2

    return Problem(terms, draw, [[(j, [0, 1, 2])] for j in range(3)])


def _chain_colours(length):
    sites = [(j, [j, j + 1][: length - j]) for j in range(length)]
    return [sites[0::2], sites[1::2]]


@functools.cache
def chain():
    """An autoregression with exponential noise, long enough for a sweep to leave stragglers."""

    def terms(x):
        noise = x.copy()
        noise[1:] -= 0.5 * x[:-1]
        return np.where(noise > 0, -noise, -np.inf)

    def draw(rng, n):
        x = rng.exponential(size=(n, 26))
        for j in range(1, 26):
            x[:, j] += 0.5 * x[:, j - 1]
        return x

    return Problem(terms, draw, _chain_colours(26))


@functools.cache
def screened_chain():
    """Two colours, which may leave any window on the screen, and then a lone site."""
    even, odd = _chain_colours(26)
    colours = [even[1:], odd, even[:1]]
    return Problem(chain().terms, chain().draw, colours, screen=lambda x: -8 * x.sum())


def enumerated(terms, states, colours):
    states = np.array(list(states), float)
    weights = np.exp([terms(state).sum() for state in states])
    return Problem(terms, lambda rng, n: rng.choice(states, n, p=weights / weights.sum()), colours)


@functools.cache
def integers():
    """Four coupled values in -3..5, of which 2 is impossible."""

    def terms(x):
        logp = np.where(x == 2, -np.inf, -0.3 * x)
        logp[1:] -= 0.5 * np.abs(x[1:] - x[:-1] - 1)
        return logp

    return enumerated(terms, itertools.product(range(-3, 6), repeat=4), _chain_colours(4))


@functools.cache
def rows(total):
    """Two independent rows of three counts."""

    def terms(x):
        return np.array([0.6 * x[0] - 0.2 * x[1] ** 2, 0.3 * x[3] * x[4] - 0.5 * x[5]])

    row = [r for r in itertools.product(range(total + 1), repeat=3) if sum(r) == total]
    return enumerated(terms, (a + b for a in row for b in row), [[(0, [0]), (3, [1])]])
