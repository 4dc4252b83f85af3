"""The quick form of simulation-based calibration. `benchmarks/calibration.py` has the long one."""

import itertools

from pymc_latentslice.sampling.moves.joint.scan import GibbsScan
from tests.nets.calibration import MODELS, STEPS, WIDTHS, is_calibrated, ranks

INTEGERS = ("z", "N", "switch", "cases")  # how their names begin


def pooled(cases):
    """Too few replicates of one model would prove nothing, so ranks of all are tested together."""
    found = [ranks(*case, seed, draws=200, tune=100) for seed, case in enumerate(cases)]
    # Of each kind of variable, the last one stands for its model.
    return [{name.startswith(INTEGERS): rank for name, rank in each.items()} for each in found]


def test_the_field_models_are_calibrated():
    cases = zip(itertools.product(MODELS, WIDTHS), itertools.cycle([*STEPS, "collapsed"]))
    assert is_calibrated(pooled([(*case, steps) for case, steps in cases]))


def test_labels_that_are_never_drawn_again_are_caught(monkeypatch):
    def without_redraw(self, chain, *settings, bind=GibbsScan.bind):
        chain.redraw = None
        return bind(self, chain, *settings)

    monkeypatch.setattr(GibbsScan, "bind", without_redraw)
    assert not is_calibrated(pooled([("closed", "usual", "collapsed")] * 8))
