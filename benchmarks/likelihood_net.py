"""Every PyMC distribution as a likelihood, against quadrature.

From the repository's root:
    python -m benchmarks.likelihood_net
    python -m benchmarks.likelihood_net '*-200' 'Beta-truncated-*' --minutes 10
"""

import argparse
import fnmatch
import gc
import logging
import sys
import time
import traceback
from collections import Counter

import numpy as np
import pymc as pm

from tests.nets.likelihoods import Case, NotInPyMC, Wrong, all_cases, check_case

FAILURES = ("wrong, and says so", "wrong", "error")
OUTCOMES = ("right", "right, with a warning", *FAILURES, "not in PyMC", "not reached")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of distribution-form-rows")
    parser.add_argument("--seed", type=int, default=0, help="of the data and the chains")
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop early after this long")
    options = parser.parse_args()
    cases = [
        case
        for case in all_cases()
        if any(fnmatch.fnmatchcase(str(case), pattern) for pattern in options.patterns)
    ]
    if not cases:
        parser.error(f"no case matches; they are named like {next(all_cases())}")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    gc.freeze()  # or each collection walks through all of PyMC

    counts: Counter[str] = Counter()
    deadline = time.monotonic() + 60 * options.minutes
    for case in cases:
        if time.monotonic() > deadline:
            counts["not reached"] += 1
            continue
        start = time.process_time()
        outcome, detail = run(case, options.seed)
        counts[outcome] += 1
        print(f"{case!s:<48}{time.process_time() - start:5.1f} s  {outcome} {detail}", flush=True)

    print(f"PyMC {pm.__version__}, seed {options.seed}, {time.process_time():.0f} s of CPU")
    for outcome in OUTCOMES:
        print(f"{outcome:<28}{counts[outcome]:>9,}")
    return any(counts[outcome] for outcome in FAILURES)


def run(case: Case, seed: int) -> tuple[str, str]:
    try:
        said = check_case(case, seed)
    except NotInPyMC:
        return "not in PyMC", ""
    except Wrong as error:
        return "wrong, and says so" if error.warned else "wrong", str(error)
    except Exception:
        return "error", traceback.format_exc(-2)
    return ("right, with a warning", " ".join(said)) if said else ("right", "")


if __name__ == "__main__":
    sys.exit(main())
