"""What the progress bar shows of these steps."""

import pymc as pm

from pymc_latentslice import LatentSlice
from pymc_latentslice.steps.protocol import _WorkColumn
from tests.support import sample


def test_the_evaluations_of_all_steps_are_added_up(monkeypatch):
    def render(column, task, usual=_WorkColumn.render):
        shown.append(usual(column, task))
        return shown[-1]

    shown = []
    monkeypatch.setattr(_WorkColumn, "render", render)
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b", shape=5)
        steps = [LatentSlice([a], rate=1), LatentSlice([b], rate=1), LatentSlice([a], rate=0.1)]
        idata = sample(steps, 10, 0, chains=1, progressbar=True)
    assert int(str(shown[-1])) == idata.sample_stats.latent_slice_evaluations[0, -1].sum()
