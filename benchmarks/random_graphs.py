"""Check the dependence analysis against brute force, on more random graphs than CI has time for.

From the repository's root: python -m benchmarks.random_graphs 10000
"""

import argparse
import sys
import traceback
import warnings
from collections import Counter

import pymc as pm

from tests.density.factors.analysis import Unsound
from tests.density.factors.generator import check_graph
from tests.density.marginal.brute_force import check_sums

REPORTED = ("graphs", "coloured graphs", "sums", "scores", "impossible scores", "unsound", "errors")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=int, help="how many graphs to check")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first graph")
    parser.add_argument("--sums", action="store_true", help="check sums and redraws instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    counts: Counter[str] = Counter()
    for seed in range(options.first, options.first + options.graphs):
        try:
            counts += (check_sums if options.sums else check_graph)(seed)
        except Exception as error:
            counts.update(["graphs", "unsound" if isinstance(error, Unsound) else "errors"])
            print(f"seed {seed}: {traceback.format_exc(-3)}", flush=True)
    print(f"PyMC {pm.__version__}, seeds from {options.first}")
    for name in (*counts, "unsound", "errors") if options.sums else REPORTED:
        print(f"{name:<30}{counts[name]:>9,}")
    return bool(counts["unsound"] or counts["errors"])


if __name__ == "__main__":
    sys.exit(main())
