"""Finding out what went wrong, and saying so in the user's terms."""

import numpy as np
from pymc.exceptions import SamplingError

from pymc_latentslice.sampling.chains.chain import Chain, ModelChain
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.warmup.calendar import SHORT_WARMUP
from pymc_latentslice.sampling.warmup.record import WarmupRecord
from pymc_latentslice.steps.diagnosis.findings import listed

# Beyond this, a log or logit transform may round to the edge of the support, even in float32.
SATURATED = 15.0
# A value beyond this size suggests that the posterior is improper.
ENORMOUS = 1e25
# Once the log density has fallen by this much, the mass beyond is taken to be negligible.
NEGLIGIBLE = 20.0


def names(chain: Chain) -> str:
    return listed(map(chain.name_of, chain.spans))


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

    It looks like rounding where a transform saturates, or far out in a tail, beyond where the
    density has become negligible.
    """
    infinite_point = chain.target.infinite_point
    if not chain.density.supports.keys() & chain.spans.keys():
        with chain.exploring():
            path = chain.log_densities(np.linspace(chain.x, infinite_point, 40))
        if path[np.isfinite(path)].min(initial=np.inf) < path[0] - NEGLIGIBLE:
            return
    graph = chain.density.graph
    for name, span in chain.spans.items():
        transform = graph.model.rvs_to_transforms.get(graph.random_variable(name))
        if transform is not None and np.abs(infinite_point[span]).max(initial=0) > SATURATED:
            return
    raise SamplingError(
        f"While sampling {names(chain)}, {culprits(chain, infinite_point)} at "
        f"{np.array2string(infinite_point, threshold=10)}. A density of +inf cannot be sampled."
    )


def stayed_put(chain: Chain) -> str:
    return (
        f"A window for {names(chain)} shrank to nothing, so that transition stayed put. Such "
        "failures are counted in sample_stats."
    )


def often_stayed(chain: Chain, failures: int, draws: int) -> str:
    return (
        f"{failures:,} transitions of {names(chain)} have failed in {draws:,} draws, so the result "
        "is suspect. The density may be a spike, or may not give the same value twice."
    )


def met_nan(chain: Chain) -> str:
    return (
        f"The log density was NaN, or an index was out of range, at some values of {names(chain)}. "
        "They are treated as impossible, and counted in sample_stats."
    )


def met_pole(chain: Chain) -> str:
    return (
        f"The log density was +inf at some values of {names(chain)}: a pole, or an overflow, far "
        "in a tail or at the edge of the support. They are treated as impossible, so any mass "
        "there is missing. If draws gather next to them, do not trust the result."
    )


def lost_digits(terms: list[str]) -> str:
    return (
        f"Some draws lie at or near where the log density of {listed(terms)} has lost its digits "
        "to rounding. The chain is kept from going further, so a tail of the posterior may be "
        "missing. Look for a parameter with extreme draws, such as a huge shape, and give it a "
        "tighter prior."
    )


def uncoloured(chain: Chain) -> str:
    return (
        f"A value of {names(chain)} gave a nested distribution an invalid parameter, which ties "
        "all its elements together. This chain now moves one element at a time, which is slower."
    )


def if_improper(chain: Chain) -> str:
    large = [key for key, span in chain.spans.items() if (np.abs(chain.x[span]) > ENORMOUS).any()]
    if not large:
        return ""
    listing = listed(map(chain.name_of, large))
    return f"Some of {listing} drifted to an enormous size. The posterior may be improper."


def stuck(chain: ModelChain, record: WarmupRecord, is_published: bool) -> str:
    verb = "is" if len(record.frozen) == 1 else "are"
    elsewhere = listed(name for name in chain.density.supports if name not in chain.spans)
    if is_published:
        advice = "With k, one element moves at a time. Leave k out, and several can move together."
    elif record.draws < SHORT_WARMUP:
        advice = (
            f"Warm-up looks for ways round them, and tune={record.draws} is too short for that."
        )
    else:
        advice = (
            "Changing several elements together did not help. If one value determines another, "
            "make that a Deterministic; otherwise choose variables that meet the constraint "
            "by design."
        )
    if elsewhere:
        advice += f" If the constraint involves {elsewhere}, give them all to one step."
    return (
        f"{listed(record.frozen)} {verb} stuck, wholly or in part: constraints or gaps rule out "
        f"every change tried, so the draws may not explore the posterior. {advice} (All is well if "
        "the data leave only one value.)"
    )


def confined(record: WarmupRecord) -> str:
    return (
        f"The draws of {listed(record.confined)} often reach the edge of the range of values that "
        "is summed over, and can hardly pass it, because the continuous parameters could not be "
        "moved together with these counts. A tail of the posterior may be missing. Compare a run "
        "with a longer warm-up, or bound the counts."
    )


def broken_prior(chain: Conditional) -> str:
    return (
        f"The Gaussian prior of {names(chain)} has a mean that is not finite, a sigma that is not "
        "positive, or a covariance that is not positive definite. Adding a small jitter to a "
        "covariance's diagonal often helps."
    )
