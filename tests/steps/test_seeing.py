"""The table of `describe` and the figure of `plot_evaluations`."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot
from pytensor.compile.ops import wrap_py

from pymc_latentslice import EllipticalLatentSlice, LatentSlice, WalkerDiscrete, plot_evaluations
from tests.support import UNCOMPILED, sample


def table(step):
    title, header, *rows = (re.split(r"\s{2,}", line) for line in step.describe().splitlines())
    assert title == [type(step).__name__]
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


class TestDescribe:
    def test_discrete_variables(self):
        with pm.Model():
            z = pm.Categorical("z", [0.2, 0.3, 0.5], shape=30)
            pm.Normal("y", z + pm.Poisson("n", 40), observed=np.zeros(30))
            step = WalkerDiscrete(compile_kwargs=UNCOMPILED)
        rows = table(step)
        assert [*rows["z"].values()] == ["z", "(30,)", "0..2", "enumerated", "1", "no", "-"]
        assert [*rows["n"].values()] == ["n", "()", "0..inf", "integer slice", "1", "no", "-"]
        assert repr(step.describe()) == str(step.describe())

    def test_continuous_variables(self):
        with pm.Model():
            f = pm.Normal("f", 0, pm.HalfNormal("scale"), shape=(2, 3))
            rows = table(LatentSlice(rate=0.1, compile_kwargs=UNCOMPILED))
            assert table(EllipticalLatentSlice([f]))["f"]["compiled"] == "yes"
        assert rows["scale"]["support"] == "real (log transform)"
        assert rows["f"]["shape"] == "(2, 3)"
        assert rows["f"]["kernel"] == "published box, rate 0.1"

    def test_names_the_op_that_forced_a_fallback(self):
        @wrap_py(itypes=[pt.lvector], otypes=[pt.dscalar])
        def simulate(z):
            return z.sum()

        with pm.Model():
            pm.Potential("fit", simulate(pm.Bernoulli("z", 0.5, shape=20)))
            row = table(WalkerDiscrete())["z"]
        assert row["colours"] == "20"
        assert "simulate" in row["fallback"]
        assert re.fullmatch("except .*simulate.*", row["compiled"])

    def test_blames_no_op_for_a_choice_made_for_the_whole_step(self):
        with pm.Model():
            pm.Dirichlet("rows", np.ones((3, 3)))
            pm.Potential("tie", pm.Normal("tied", shape=20).sum() ** 2 / -2)
            rows = table(LatentSlice(compile_kwargs=UNCOMPILED))
        assert "'tied' needs 20, in a step of 26 elements" in rows["rows"]["fallback"]
        assert "Sum" in rows["tied"]["fallback"]

    def test_follows_new_data(self):
        with pm.Model():
            pm.DiscreteUniform("n", 0, pm.Data("most", 2))
            step = WalkerDiscrete(compile_kwargs=UNCOMPILED)
            pm.set_data({"most": 5})
        assert table(step)["n"]["support"] == "0..5"


@pytest.fixture(scope="module")
def idata():
    with pm.Model():
        pm.Poisson("n", 3)
        pm.Potential("root", pt.sqrt(pm.Normal("a", 1) + pm.Normal("b")))
        options = {"compile_kwargs": UNCOMPILED}
        step = [WalkerDiscrete(k=3, **options), LatentSlice(rate=1, blocked=False, **options)]
        return sample(step, 30, 20, discard_tuned_samples=False)


class TestPlot:
    @pytest.fixture(autouse=True)
    def _close(self):
        yield
        pyplot.close("all")

    def test_shows_each_chain_through_warm_up_and_sampling(self, idata):
        walker, slices, _, failures = plot_evaluations(idata).axes
        assert [walker.get_title(), slices.get_title()] == ["WalkerDiscrete", "LatentSlice"]
        groups = idata.warmup_sample_stats, idata.sample_stats
        for chain in range(2):
            draws, shown = slices.lines[chain].get_data()
            counts = [group.latent_slice_evaluations.values[chain].sum(-1) for group in groups]
            np.testing.assert_array_equal(draws, np.arange(-20, 30))
            np.testing.assert_array_equal(shown, np.concatenate(counts))
        nans = sum(group.latent_slice_nans.values.sum((1, 2)) for group in groups)
        dashed = [line.get_ydata() for line in failures.lines if line.get_linestyle() == "--"]
        assert nans.all()
        assert [line[-1] for line in dashed[:2]] == list(nans)

    def test_without_warm_up(self, idata):
        kept = idata.copy()
        if hasattr(kept, "children"):
            del kept["warmup_sample_stats"]
        else:
            del kept.warmup_sample_stats
        assert plot_evaluations(kept).axes[0].lines[0].get_xdata().tolist() == list(range(30))

    def test_needs_our_stats(self, idata):
        with pytest.raises(ValueError, match="no sample_stats"):
            plot_evaluations(idata.posterior)
