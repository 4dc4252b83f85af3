"""Finding out what went wrong, and saying so in the user's terms."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.trial import SHORT_WARMUP

# Beyond this, a log or logit transform may round to the edge of the support, even in float32.
SATURATED = 15.0
ENORMOUS = 1e25
NEGLIGIBLE = 20.0  # a fall in the log density


def names(chain: Conditional) -> str:
    graph = chain.density.graph
    return ", ".join(f"'{graph.random_variable(name).name}'" for name in chain.spans)


def culprits(chain: Conditional, x: np.ndarray) -> str:
    found = chain.density.inspector()(x, chain.given)
    with np.errstate(invalid="ignore"):
        sums = {name: entries.sum() for name, entries in found.items()}
    bad = [
        f"the log density of '{name}' is {'NaN' if np.isnan(total) else f'{total:+}'}"
        for name, total in sums.items()
        if not np.isfinite(total)
    ]
    return " and ".join(bad) or "a value or the log density is not finite"


def refuse_infinity(chain: Conditional) -> None:
    """Raise for a density of +inf, unless it looks like rounding.

    That is so where a transform saturates, and far out, beyond where the density has died away.
    """
    witness = chain.target.witness
    if not chain.density.supports.keys() & chain.spans.keys():
        with chain.exploring():
            path = chain.log_densities(np.linspace(chain.x, witness, 40))
        if path[np.isfinite(path)].min(initial=np.inf) < path[0] - NEGLIGIBLE:
            return
    graph = chain.density.graph
    for name, span in chain.spans.items():
        transform = graph.model.rvs_to_transforms.get(graph.random_variable(name))
        if transform is not None and np.abs(witness[span]).max(initial=0) > SATURATED:
            return
    raise SamplingError(
        f"While sampling {names(chain)}, {culprits(chain, witness)} at "
        f"{np.array2string(witness, threshold=10)}. A density of +inf cannot be sampled."
    )


def stayed_put(chain: Conditional) -> str:
    return (
        f"A window for {names(chain)} shrank to nothing, so that transition stayed put. Such "
        "failures are counted in sample_stats."
    )


def often_stayed(chain: Conditional, failures: int, draws: int) -> str:
    return (
        f"{failures:,} transitions of {names(chain)} have failed in {draws:,} draws, so the result "
        "is suspect. The density may be a spike, or may not give the same value twice."
    )


def met_nan(chain: Conditional) -> str:
    return (
        f"The log density was NaN, or an index was out of range, at some values of {names(chain)}. "
        "They are treated as impossible, and counted in sample_stats."
    )


def met_pole(chain: Conditional) -> str:
    return (
        f"The log density was +inf at some values of {names(chain)}: a pole, or an overflow, far "
        "in a tail or at the edge of the support. They are treated as impossible, so any mass "
        "there is missing. If draws gather next to them, do not trust the result."
    )


def lost_digits(terms: list[str]) -> str:
    listed = ", ".join(f"'{name}'" for name in terms)
    return (
        f"Some draws lie where the log density of {listed} has lost its digits to rounding. The "
        "chain is kept from going further, so a tail of the posterior may be missing. Look for a "
        "parameter with extreme draws, such as a huge shape, and give it a tighter prior."
    )


def uncoloured(chain: Conditional) -> str:
    return (
        f"A value of {names(chain)} gave a nested distribution an invalid parameter, which ties "
        "all its elements together. This chain now moves one element at a time, which is slower."
    )


def if_improper(chain: Conditional) -> str:
    if np.abs(chain.x).max(initial=0) <= ENORMOUS:
        return ""
    return f"Some of {names(chain)} drifted to an enormous size. The posterior may be improper."


def stuck(chain: Conditional, variables: list[str], k: int, warmup: int) -> str:
    listed = ", ".join(f"'{name}'" for name in variables)
    verb = "is" if len(variables) == 1 else "are"
    elsewhere = ", ".join(f"'{name}'" for name in chain.density.supports if name not in chain.spans)
    if k:
        advice = "With k, one element moves at a time. Leave k out, and tied ones move together."
    elif warmup < SHORT_WARMUP:
        advice = f"Moves that get round them are found in warm-up, and tune={warmup} is too short."
    else:
        advice = (
            "No swap, trade or linear direction helped. If one value determines another, make "
            "that a Deterministic; otherwise choose variables that meet the constraint by design."
        )
    if elsewhere:
        advice += f" If the constraint involves {elsewhere}, give them all to one step."
    return (
        f"{listed} {verb} stuck, wholly or in part: constraints or gaps rule out every move "
        f"tried, so the draws may not explore the posterior. {advice} (All is well if the data "
        "leave only one value.)"
    )


def broken_prior(chain: Conditional) -> str:
    return (
        f"The Gaussian prior of {names(chain)} has a mean that is not finite, a sigma that is not "
        "positive, or a covariance that is not positive definite. Adding a small jitter to a "
        "covariance's diagonal often helps."
    )
