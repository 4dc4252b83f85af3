"""When warm-up stops to learn from its draws. Every step keeps this one calendar.

It counts draws from the start, and takes no notice of how many there will be, since older versions
of PyMC do not say. The end of warm-up is one more review.
"""

from typing import NamedTuple


class Review(NamedTuple):
    gain: float  # from now on, the weight of the latest jump in each adapting scale
    searches: bool = False  # whether to look for modes, and for moves that the model needs
    optional: bool = False  # whether it is skipped once the fits have settled


# By the number of draws made. Each window is about 2.5 times as long as all before it.
CALENDAR = {
    0: Review(0.2, searches=True),
    16: Review(0.1),
    25: Review(0.1, optional=True),
    40: Review(0.1, searches=True),
    60: Review(0.1, optional=True),
    100: Review(0.1, searches=True),
    150: Review(0.1, optional=True),
    250: Review(0.07, searches=True),
    400: Review(0.07, optional=True),
    625: Review(0.05),
    900: Review(0.05, optional=True),
    **{round(625 * 2.5**window): Review(0.05) for window in range(1, 16)},
}
LAST_SEARCH = max(draw for draw, review in CALENDAR.items() if review.searches)
# A warm-up that ends by this draw has seen too little of the posterior, and searches once more.
SHORT_WARMUP = 100
# The draw at which the chain, which has settled by then, looks for traps (`tempering/explorer.py`).
EXPLORATION = 101
# The fewest draws from which a review learns anything.
LEAST_DRAWS = 8


def gain_at(draws: int) -> float:
    return CALENDAR[max(draw for draw in CALENDAR if draw <= draws)].gain


def draws_until_review(draws: int) -> int:
    """Until the next that is not optional."""
    later = (draw for draw, review in CALENDAR.items() if draw > draws and not review.optional)
    return min(later, default=2 * draws) - draws
