"""The single transitions on a plain Python log density."""

import numpy as np
import pytest
from scipy import stats

from pymc_latentslice import latent_slice_transition, walker_transition
from tests.support import FALSE_ALARM, assert_moments


class TestWalker:
    def test_follows_equation_2(self):
        mass, start, k, draws = np.array([3.0, 1, 0.5, 4, 2, 1]), 1, 3, 4000
        expected = np.zeros(len(mass))
        for end in range(start, start + k):
            window = slice(max(end - k + 1, 0), end + 1)
            expected[window] += mass[window] / mass[window].sum() / k
        rng, logp = np.random.default_rng(1), dict(enumerate(np.log(mass) - 1e4)).__getitem__
        ends = [walker_transition(logp, start, k, lower=0, upper=5, rng=rng) for _ in range(draws)]
        assert max(ends) < start + k
        assert stats.chisquare(np.bincount(ends), draws * expected[:4]).pvalue > FALSE_ALARM

    def test_asks_at_most_k_plain_integers(self):
        asked = []
        result = walker_transition(lambda n: asked.append(n) or 0, np.int32(-7), 5)
        assert len(asked) == len(set(asked)) == 5
        assert {type(n) for n in (*asked, result)} == {int}

    def test_a_support_of_one_value(self):
        assert walker_transition(lambda n: 0, 4, 10**9, lower=4, upper=4) == 4

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"x": 1.5}, "x must be an integer"),
            ({"k": 1}, "k must be at least 2"),
            ({"k": 10**9}, "would enumerate"),
            ({"lower": 2}, "outside the support"),
            ({"upper": 0.5}, "upper must be an integer"),
            ({"logp": lambda n: -np.inf}, "not finite at the current value"),
            ({"logp": lambda n: np.nan}, "not finite at the current value"),
            ({"logp": lambda n: 0 if n == 1 else np.inf}, r"\+inf"),
        ],
    )
    def test_bad_arguments(self, change, message):
        with pytest.raises((TypeError, ValueError), match=message):
            walker_transition(**{"logp": lambda n: 0, "x": 1, "k": 3} | change)

    def test_nan_is_impossible_and_reported(self):
        with pytest.warns(UserWarning, match="NaN"):
            assert walker_transition(lambda n: np.nan if n else 0, 0, 3) == 0


class TestLatentSlice:
    def test_samples_a_skewed_bounded_target(self):
        shapes = np.array([2.0, 5.0])

        def logp(y):
            return ((shapes - 1) * np.log(y) - y).sum() if (y > 0).all() else -np.inf

        rng, y, s, draws = np.random.default_rng(1), shapes, None, []
        for _ in range(8000):
            y, s = latent_slice_transition(logp, y, s, 0.2, rng=rng)
            draws.append((y, s))
        values, widths = np.moveaxis(draws, 1, 0)[:, None]
        assert_moments(values, shapes, np.sqrt(shapes))
        assert_moments(widths, 2 / 0.2, 2**0.5 / 0.2)

    @pytest.mark.parametrize("shape", [(), (1,), (2, 3)])
    def test_keeps_the_shape_and_leaves_its_arguments_alone(self, shape):
        y, s, asked = np.zeros(shape), np.ones(shape), set()
        new = latent_slice_transition(lambda y: asked.add(np.shape(y)) or 0, y, s, 1)
        assert asked == {np.shape(part) for part in new} == {shape}
        assert (new[0] != 0).all()
        assert (y == 0).all()
        assert (s == 1).all()

    def test_an_integer_start_gives_floats(self):
        assert all(isinstance(v, float) for v in latent_slice_transition(lambda y: 0, 1, 2, 1))

    @pytest.mark.parametrize(
        ("change", "message"),
        [
            ({"rate": 0}, "rate must be positive"),
            ({"s": -1}, "s must be positive"),
            ({"s": [1, np.nan]}, "s must be positive"),
            ({"s": [1, 1, 1]}, "s must be a number or have y's shape"),
            ({"y": [0, np.inf]}, "y must be finite"),
            ({"logp": lambda y: -np.inf}, "not finite at the current value"),
            ({"logp": lambda y: np.inf if y.any() else 0}, r"\+inf"),
        ],
    )
    def test_bad_arguments(self, change, message):
        usual = {"logp": lambda y: 0, "y": [0, 0], "s": None, "rate": 1}
        with pytest.raises((TypeError, ValueError), match=message):
            latent_slice_transition(**usual | change)

    def test_a_spike_is_reported(self):
        with pytest.warns(UserWarning, match="stayed put"):
            y, _ = latent_slice_transition(lambda y: 0 if y == 1 else -np.inf, 1.0, None, 1)
        assert y == 1
