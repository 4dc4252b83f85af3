"""Every op that the circuit knows, on all pairs of types, against PyMC's default backend.

From the repository's root:
    python -m benchmarks.op_net
    python -m benchmarks.op_net scalar --only IntDiv Mod
    python -m benchmarks.op_net tensor --share 0.1
"""

import argparse
import contextlib
import gc
import logging
import math
import sys
import time
from collections import Counter

import numpy as np
import pymc as pm

from pymc_latentslice.density.graph.internals import default_backend
from tests.nets import op_cases, ops

PARTS = ("scalar", "tensor", "context")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--only", nargs="+", help="the ops whose names start with one of these")
    parser.add_argument("--share", type=float, default=1.0, help="try this share of the types")
    parser.add_argument("--seed", type=int, default=0, help="which types those are")
    parser.add_argument("--python", action="store_true", help="as PyMC 5 is without a compiler")
    parser.add_argument("--fallback", help="also try what we hand to PyTensor, in this mode")
    options = parser.parse_args()
    for library in ("pymc", "pytensor"):
        logging.getLogger(library).setLevel(logging.CRITICAL)

    gc.freeze()  # or each collection walks through all of PyMC
    counts: Counter[str] = Counter()
    with ops.in_python() if options.python else contextlib.nullcontext():
        backend = default_backend().name
        for part, cases in groups(options):
            trial = ops.Trial(cases, elementwise=part == "scalar", in_context=part == "context")
            found, wrong = trial.check(options.fallback, options.seed)
            counts += found + Counter({"wrong": len(wrong), f"{part} ops": 1})
            print(
                f"{cases[0].name}: {len(cases)} cases, {time.process_time():.0f} s", file=sys.stderr
            )
            for line in wrong:
                print(line, flush=True)

    print(f"PyMC {pm.__version__}, backend {backend}, {time.process_time():.0f} s of CPU")
    for name in sorted({*counts, "wrong"}):
        print(f"{name:<70}{counts[name]:>11,}")
    return bool(counts["wrong"])


def groups(options):
    """The cases of each op, which are compiled together."""
    rng = np.random.default_rng(options.seed)
    for part in options.parts:
        if part == "scalar":
            by_name = {name: op_cases.scalar_cases(name) for name in op_cases.scalar_ops()}
        else:
            by_name = op_cases.by_name(getattr(op_cases, f"{part}_cases")())
        for name, cases in by_name.items():
            if not options.only or name.startswith(tuple(options.only)):
                yield part, op_cases.some(cases, math.ceil(options.share * len(cases)), rng)


if __name__ == "__main__":
    sys.exit(main())
