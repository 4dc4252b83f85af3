"""Running each chain of `pm.sample` as a task on a Dask cluster."""

import copyreg
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.stats.convergence import log_warning_stats, log_warnings, run_convergence_checks
from pymc.step_methods import STEP_METHODS
from pymc.util import drop_warning_stat, get_random_generator
from pytensor.compile.ops import FromFunctionOp

from pymc_latentslice.graph.internals import function_op_by_value
from pymc_latentslice.steps.arguments import whole_number

# These would act on a worker's copy, out of the caller's sight.
_REFUSED = {"trace": None, "callback": None, "return_inferencedata": True}
_ON_A_WORKER = {"chains": 1, "cores": 1, "progressbar": False, "quiet": True}
# PyTensor's settings are global, so the threads of one worker take turns.
_turn = threading.Lock()


def sample_on(
    client: Any,
    draws: int = 1000,
    *,
    chains: int = 4,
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
    again elsewhere, with the same draws.

    Parameters
    ----------
    client : distributed.Client
        Its workers need the same packages as this process. Each worker process runs one chain at
        a time.
    draws, chains, random_seed, initvals, model : optional
        As for ``pm.sample``.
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
    model, chains = pm.modelcontext(model), whole_number("chains", chains, 1)
    starts = initvals if isinstance(initvals, Sequence) else [initvals] * chains
    if len(starts) != chains:
        raise ValueError(f"initvals has {len(starts)} entries, for {chains} chains.")

    options |= {"draws": draws, "model": model, **_ON_A_WORKER}
    seed = get_random_generator(random_seed).bit_generator.seed_seq
    # As bytes, so that every attempt at a chain starts from its own untouched copy.
    job = _pickled(options, starts, seed, list(STEP_METHODS), pytensor.config.floatX)
    began = time.time()
    tasks = [client.submit(_run_chain, job, chain, pure=False) for chain in range(chains)]
    try:
        idata = _joined(client.gather(tasks), time.time() - began)
    finally:
        client.cancel(tasks)

    if not quiet and "warning" in idata["sample_stats"]:
        said = idata["sample_stats"]["warning"].values.ravel()
        log_warning_stats([{"warning": warning} for warning in said])
    if compute_convergence_checks and not quiet:
        log_warnings(run_convergence_checks(idata, model))
    return idata if keep_warning_stat else drop_warning_stat(idata)


def _pickled(*parts: Any) -> bytes:
    """PyTensor pickles a `wrap_py` function by name, which a worker cannot find in a notebook."""
    with _turn:
        copyreg.pickle(FromFunctionOp, function_op_by_value)
        try:
            return cloudpickle.dumps(parts)
        finally:
            del copyreg.dispatch_table[FromFunctionOp]


def _run_chain(job: bytes, chain: int) -> Any:
    with _turn:
        options, starts, seed, methods, floatX = cloudpickle.loads(job)
        seed.spawn(chain)  # pm.sample takes the next stream, which is the one it gives this chain
        own, STEP_METHODS[:] = list(STEP_METHODS), methods  # as `register` left them
        try:
            with pytensor.config.change_flags(floatX=floatX):
                return pm.sample(
                    random_seed=np.random.default_rng(seed),
                    initvals=starts[chain],
                    compute_convergence_checks=False,
                    keep_warning_stat=True,
                    **options,
                )
        finally:
            STEP_METHODS[:] = own


def _joined(parts: list[Any], seconds: float) -> Any:
    """The first chain's result, with the other chains added to each group that has chains."""
    whole, is_tree = parts[0], isinstance(parts[0], xr.DataTree)
    groups = {}
    for name in whole.children if is_tree else whole.groups():
        group, *others = (part[name].to_dataset() if is_tree else part[name] for part in parts)
        if "chain" in group.dims:
            group = xr.concat([group, *others], "chain", join="exact")
            group = group.assign_coords(chain=np.arange(len(parts)))
        if "sampling_time" in group.attrs:
            group = group.assign_attrs(sampling_time=seconds)
        groups[name] = group
    joined = xr.DataTree.from_dict(groups) if is_tree else type(whole)(**groups)
    joined.attrs = whole.attrs
    return joined
