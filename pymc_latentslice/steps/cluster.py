"""Running each chain of `pm.sample` as a task on a Dask cluster."""

import contextlib
import copyreg
import itertools
import math
import threading
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.sampling import mcmc
from pymc.stats.convergence import log_warning_stats, log_warnings, run_convergence_checks
from pymc.step_methods import STEP_METHODS
from pymc.util import drop_warning_stat, get_random_generator
from pytensor.compile.ops import FromFunctionOp

from pymc_latentslice.density.graph.internals import function_op_by_value
from pymc_latentslice.steps.arguments import whole_number
from pymc_latentslice.steps.records import Letter, inboxes_of

CHAINS = 4
# A running chain asks the scheduler this often whether to continue. Each request takes about a
# millisecond.
SECONDS_BETWEEN_LOOKS = 0.5
# These options must keep their defaults, since they would act on a worker's copy, which the caller
# never sees.
_REFUSED = {"trace": None, "callback": None, "return_inferencedata": True}
_ON_A_WORKER = {"chains": 1, "cores": 1, "progressbar": False, "quiet": True}
# PyTensor's settings are global, so the threads of one worker take turns.
_turn = threading.Lock()


def sample_on(
    client: Any,
    draws: int = 1000,
    *,
    chains: int | None = CHAINS,
    random_seed: Any = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    compute_convergence_checks: bool = True,
    keep_warning_stat: bool = False,
    quiet: bool = False,
    model: pm.Model | None = None,
    **options: Any,
) -> Any:
    """Like ``pm.sample``, with each chain run as a task on a Dask cluster.

    A seed fixes the result, whatever the number of workers. If a worker dies, Dask runs its chain
    again elsewhere, with the same draws. After an error or Ctrl-C, the other chains stop at the end
    of a draw, unless another library's NUTS runs them.

    Parameters
    ----------
    client : distributed.Client
        Its workers need the same packages as this process. Each worker process runs one chain at
        a time.
    draws, chains, random_seed, initvals, model : optional
        As for ``pm.sample``, but ``chains=None`` means 4, whatever the cores.
    compute_convergence_checks, keep_warning_stat, quiet : bool, optional
        Likewise. Warnings are logged here, once all chains have ended.
    **options
        Other arguments of ``pm.sample``, such as `step` and `tune`. `cores` and `progressbar` have
        no effect, and `trace`, `callback` and ``return_inferencedata=False`` are refused.

    Returns
    -------
    xarray.DataTree or arviz.InferenceData
        Whichever ``pm.sample`` returns, with the same groups.

    Examples
    --------
    >>> with model:
    ...     idata = sample_on(client, step=LatentSlice(), chains=8, random_seed=1)
    """
    if not hasattr(client, "submit") or not hasattr(client, "gather"):
        raise TypeError(f"sample_on needs a Dask client first, not {type(client).__name__}.")
    for name, default in _REFUSED.items():
        if options.get(name, default) is not default:
            raise ValueError(f"sample_on cannot take {name}={options[name]!r}.")
    model = pm.modelcontext(model)
    chains = CHAINS if chains is None else whole_number("chains", chains, 1)
    starts = initvals if isinstance(initvals, Sequence) else [initvals] * chains
    if len(starts) != chains:
        raise ValueError(f"initvals has {len(starts)} entries, for {chains} chains.")

    options |= {"draws": draws, "model": model, **_ON_A_WORKER}
    bits = get_random_generator(random_seed).bit_generator
    # As bytes, so that every attempt at a chain starts from its own untouched copy.
    job = _pickled(
        options, starts, type(bits), bits.seed_seq, list(STEP_METHODS), pytensor.config.floatX
    )
    began = time.time()
    parts, letters = zip(*_run_chains(client, job, chains), strict=True)
    idata = _joined(list(parts), time.time() - began)
    for inbox, *own in zip(inboxes_of(options.get("step")), *letters, strict=True):
        inbox.clear()
        for letter in itertools.chain(*own):
            inbox.receive(letter, quiet)

    if not quiet:
        for name, group in _groups(idata).items():
            if name.endswith("sample_stats") and "warning" in group:
                log_warning_stats([{"warning": said} for said in group["warning"].values.ravel()])
    if compute_convergence_checks and not quiet:
        log_warnings(run_convergence_checks(idata, model))
    return idata if keep_warning_stat else drop_warning_stat(idata)


def _pickled(*parts: Any) -> bytes:
    """Pickle the job, with any `wrap_py` function included by value.

    PyTensor pickles such a function by name, which a worker cannot resolve if it was defined in a
    notebook.
    """
    with _turn:
        copyreg.pickle(FromFunctionOp, function_op_by_value)
        try:
            return cloudpickle.dumps(parts)
        finally:
            del copyreg.dispatch_table[FromFunctionOp]


def _run_chains(client: Any, job: bytes, chains: int) -> list[Any]:
    """Run each chain as a task, and return the results.

    Dask cannot stop a task that has begun, so the chains continue only while an event stays set.
    """
    from distributed import Event

    wanted, tasks = Event(client=client), []
    try:
        wanted.set()
        # The job is sent once, as a task. Scattered data would be lost if their worker died.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(bytes, job, pure=False)
        # By default Dask would put every chain on the worker that holds the job, where they would
        # run one after another.
        load = client.processing()
        workers = itertools.cycle(sorted(load, key=lambda address: len(load[address])))
        for chain in range(chains):
            place = {"workers": [next(workers)], "allow_other_workers": True} if load else {}
            tasks.append(client.submit(_run_chain, sent, chain, wanted.name, pure=False, **place))
        parts = client.gather(tasks)
    finally:
        with contextlib.suppress(Exception):  # a lost connection must not hide the first error
            wanted.clear()
            client.cancel(tasks)
    if any(part is None for part in parts):  # only where Dask is set to retry after an error
        raise pm.exceptions.SamplingError("A chain failed. The workers' logs have its error.")
    return parts


class _Unwanted(Exception):
    """Raised in a chain when the call to `sample_on` that started it has ended."""


class _Lookout:
    """A callback for `pm.sample` that ends the chain once the event is cleared."""

    def __init__(self, wanted: Any) -> None:
        self._wanted, self._next_look = wanted, -math.inf

    def __call__(self, **draw: Any) -> None:
        if time.monotonic() >= self._next_look:
            if not self._wanted.is_set():
                raise _Unwanted
            self._next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS


def _run_chain(job: bytes, chain: int, event: str) -> Any:
    """The chain's result and each step's records of warm-up, or None if it was stopped.

    For every chain but the first, only the groups that hold draws are sent back.
    """
    from distributed import Event

    wanted = Event(event)
    with _turn:
        try:
            lookout = _Lookout(wanted)
            lookout()
            idata, letters = _sample(job, chain, lookout)
        except _Unwanted:
            return None
        except Exception:
            # This is cleared at once, or the next thread waiting for the lock would begin its
            # chain.
            wanted.clear()
            raise
    drawn = {name: group for name, group in _groups(idata).items() if "chain" in group.dims}
    return drawn if chain else idata, letters


def _sample(job: bytes, chain: int, lookout: _Lookout) -> tuple[Any, list[list[Letter]]]:
    options, starts, bit_generator, seed, methods, floatX = cloudpickle.loads(job)
    seed.spawn(chain)  # pm.sample takes the next stream, which is the one it gives this chain
    own, STEP_METHODS[:] = list(STEP_METHODS), methods  # as `register` left them
    try:
        with pytensor.config.change_flags(floatX=floatX), options["model"]:
            idata = pm.sample(
                random_seed=np.random.Generator(bit_generator(seed)),
                initvals=starts[chain],
                compute_convergence_checks=False,
                keep_warning_stat=True,
                **options | {"callback": None if _leaves_pymc(options) else lookout},
            )
    finally:
        STEP_METHODS[:] = own
    return idata, [[*inbox.letters.values()] for inbox in inboxes_of(options.get("step"))]


def _leaves_pymc(options: Mapping[str, Any]) -> bool:
    """Whether PyMC would hand the chain to another library's NUTS, which takes no callback."""
    if (sampler := options.get("nuts_sampler")) is not None:
        return bool(sampler != "pymc")
    if options.get("step") is not None or not getattr(mcmc, "NUTPIE_INSTALLED", False):
        return False
    return set(mcmc.assign_step_methods(options["model"])[1]) == {pm.NUTS}


def _groups(idata: Any) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def _joined(parts: list[Any], seconds: float) -> Any:
    """The first chain's result, with the other chains added to each group that has chains."""
    whole, *others = parts
    groups = {}
    for name, group in _groups(whole).items():
        if "chain" in group.dims:
            group = xr.concat([group, *(other[name] for other in others)], "chain", join="exact")
            group = group.assign_coords(chain=np.arange(len(parts)))
        if "sampling_time" in group.attrs:
            group = group.assign_attrs(sampling_time=seconds)
        groups[name] = group
    is_tree = isinstance(whole, xr.DataTree)
    joined = xr.DataTree.from_dict(groups) if is_tree else type(whole)(**groups)
    joined.attrs = whole.attrs
    return joined
