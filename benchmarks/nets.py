"""The two nets, on more models than CI has time for.

From the repository's root:
    python -m benchmarks.nets density 2000
    python -m benchmarks.nets sampler 200
"""

import argparse
import gc
import itertools
import logging
import sys
import time
import traceback
from collections import Counter

import numpy as np
import pymc as pm

from tests.nets import density, sampler, vocabulary


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("net", choices=["density", "sampler"])
    parser.add_argument("models", type=int, help="how many models to check")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop early after this long")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)

    seeds = range(options.first, options.first + options.models)
    check = density_check if options.net == "density" else sampler_check(seeds.stop)
    counts: Counter[str] = Counter()
    gc.freeze()  # or each collection walks through all of PyMC
    deadline = time.monotonic() + 60 * options.minutes
    for seed in itertools.takewhile(lambda _: time.monotonic() < deadline, seeds):
        try:
            counts += check(seed)
        except Exception as error:
            counts.update(["models", "wrong" if isinstance(error, AssertionError) else "errors"])
            print(f"seed {seed}: {traceback.format_exc(-3)}", flush=True)

    print(f"PyMC {pm.__version__}, seeds from {options.first}, {time.process_time():.0f} s of CPU")
    for name in sorted({*counts, "wrong", "errors"} - vocabulary.EVERYTHING):
        print(f"{name:<28}{counts[name]:>9,}")
    if options.net == "density":
        print("never drawn:", ", ".join(sorted(vocabulary.EVERYTHING - set(counts))) or "nothing")
    return bool(counts["wrong"] or counts["errors"])


def density_check(seed: int) -> Counter[str]:
    """One model in 50 goes through numba, which takes ten times as long."""
    return density.check_model(seed, numba=seed % 50 == 49)


def sampler_check(count: int):
    """First come the cases that cover all pairs of options, and then random ones."""
    cases = list(sampler.covering(2))
    print(f"The first {len(cases)} seeds cover all pairs.", flush=True)
    cases += sampler.random_cases(count - len(cases), np.random.default_rng(1), plain=0.9)

    def check(seed: int) -> Counter[str]:
        try:
            sampler.check_case(cases[seed], seed)
        except Exception as error:
            error.add_note(str(cases[seed]))
            raise
        return Counter(["models", cases[seed]["steps"]])

    return check


if __name__ == "__main__":
    sys.exit(main())
