"""Simulation-based calibration, with more replicates than CI has time for.

From the repository's root:
    python -m benchmarks.calibration 100
    python -m benchmarks.calibration 200 --models nmixture --widths wide
"""

import argparse
import itertools
import sys

import numpy as np

from tests.nets.calibration import MODELS, STEPS, TAIL, WIDTHS, is_calibrated, p_value, ranks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replicates", type=int, help="for each model, width of prior and sampler")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[*MODELS])
    parser.add_argument("--widths", nargs="+", choices=WIDTHS, default=[*WIDTHS])
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=["collapsed"])
    options, failed = parser.parse_args(), 0
    for case in itertools.product(options.models, options.widths, options.steps):
        found = [ranks(*case, seed) for seed in range(options.replicates)]
        values = np.array([list(replicate.values()) for replicate in found])
        outer = (np.minimum(values, 1 - values) < TAIL).mean()
        failed += not is_calibrated(found)
        summary = (
            f"p = {p_value(found):.2g}, with {outer:.1%} of the ranks in the outer {2 * TAIL:.0%}"
        )
        print(f"{', '.join(case)}: {summary}", flush=True)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
