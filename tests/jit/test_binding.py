"""A bound kernel runs from Python and from other kernels, and owns what it needs."""

import copy
import gc
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from pymc_latentslice.jit.binding import Stored, bind, run
from pymc_latentslice.jit.compiling import allocating_kernel, cached, kernel, lean


class Account(NamedTuple):
    open: bool
    balance: np.ndarray
    rng: np.random.Generator


@kernel
def pay(account, amounts, factor):
    if not account.open:
        raise KeyError("closed")
    account.balance[0] += factor * amounts[1] + account.rng.random()


@kernel
def in_turn(first, others):
    run(first)
    for other in others:
        run(other)


def account(is_open=True):
    return Stored(Account(is_open, np.zeros(1), np.random.default_rng(0)))


def test_kernels_of_different_types_run_inside_another_and_see_later_changes():
    mine, amounts = account(), np.zeros(4)
    parts = [bind(pay, mine, amounts[::2], 10), bind(pay, mine, (0, 3), 0.5)]
    whole = bind(in_turn, bind(pay, mine, amounts, 1.0), parts)
    amounts[:] = range(4)
    whole()
    assert mine.balance[0] == pytest.approx(22.5 + np.random.default_rng(0).random(3).sum())


def test_an_exception_comes_through_every_level():
    with pytest.raises(KeyError, match="closed"):
        bind(in_turn, bind(pay, account(is_open=False), np.zeros(2), 1.0), [])()


def test_arguments_live_just_as_long_as_the_outermost_kernel():
    amounts = np.zeros(2)
    whole = bind(in_turn, bind(pay, account(), amounts, 1.0), [])
    alive = weakref.ref(amounts)
    del amounts
    gc.collect()
    whole()
    assert alive() is not None
    del whole
    assert alive() is None


def test_an_ordinary_compiled_function_takes_what_is_stored():
    mine = account()
    mine.balance[0] = 7
    assert cached(lambda account: account.balance[0])(mine) == 7


def test_what_would_corrupt_memory_is_refused():
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(bind(pay, account(), np.zeros(2), 1.0))
    with pytest.raises(TypeError, match="must not return"):
        bind(kernel(lambda x: x), 1.0)
    with pytest.raises(TypeError, match="must be marked"):
        bind(lean(lambda x: None), 1.0)
    with pytest.raises(TypeError, match="cannot take"):
        bind(allocating_kernel(lambda text: None), "text")
