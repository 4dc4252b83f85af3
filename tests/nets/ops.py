"""The op net: however we evaluate an op, it gives what PyMC's default backend does.

Zeros must agree in sign. Where the backend raises an error there is nothing to compare.
"""

import contextlib
import functools
import shutil
import warnings
from collections import Counter

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.graph.traversal import toposort
from pytensor.link.vm import VMLinker
from pytensor.tensor.elemwise import Elemwise

from pymc_latentslice.density.circuit.circuit import Circuit, Unsupported
from pymc_latentslice.density.circuit.lowering import Lowering
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation import backend
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.internals import Backend
from pymc_latentslice.density.graph.model import ModelGraph
from tests.nets.op_excuses import EITHER_ZERO, excuses, is_mistyped

# Unless a model has an arctan2, this route gives up the sign of a zero for speed.
PARTLY_FOLDED = "a partly folded tape"
_DIVISIONS = ("IntDiv", "Mod")


@contextlib.contextmanager
def users_backend():
    """The tests turn the C compiler off, but a user of PyMC 5 who has one gets C."""
    compiler = shutil.which("g++") or shutil.which("clang++")
    if internals.default_backend() is not Backend.PYTHON or not compiler:
        yield
        return
    with pytensor.config.change_flags(cxx=compiler, mode=Mode(VMLinker(c_thunks=True), "fast_run")):
        yield


def in_python():
    """As PyMC 5 is without a compiler."""
    return pytensor.config.change_flags(cxx="", mode=Mode(VMLinker(c_thunks=False), "fast_run"))


class Trial:
    """Cases whose true values come from one compiled function.

    If they are `elementwise`, that has one loop for all. A case `in_context` is a model's density.
    """

    def __init__(self, cases, elementwise=False, in_context=False):
        self.cases, self._elementwise, self._in_context = cases, elementwise, in_context
        self._outputs = [case.build(*case.operands) for case in cases]
        self._backend = internals.default_backend()
        with pm.Model() as self._model:
            pm.Normal("unused")
            if in_context:
                pm.Potential("case", *self._outputs)
        with _quietly():
            self._truths = self._evaluated(self._outputs, None)

    def check(self, fallback=None, seed=0):
        """Counts of what was compared, and a line for each case and route that is wrong.

        `fallback` names a mode in which to try what we hand to PyTensor, too.
        """
        counts, wrong = Counter(cases=len(self.cases)), []
        with _quietly():
            routes = self._routes(fallback, np.random.default_rng(seed))
            for k, (case, truth) in enumerate(zip(self.cases, self._truths, strict=True)):
                counts["values that the backend refuses"] += int(np.ma.count_masked(truth))
                for route, results in routes.items():
                    if results[k] is None:
                        counts[f"cases refused by {route}"] += 1
                    elif line := self._compare(case, route, results[k], truth, counts):
                        wrong.append(line)
        return counts, wrong

    def _routes(self, fallback, rng):
        graph = ModelGraph(self._model, [], {"unused": np.zeros(())})
        ours = graph.translate(self._outputs)
        ours = graph.stabilise(ours) if self._in_context else ours
        layout = Layout(graph, {}, graph.data, {})
        given = np.zeros(layout.sizes[1])
        for leaf, slot in layout.slots.items():
            given[slot.span] = graph.facts.data[leaf].ravel()
        routes = {"a tape": _run(layout.lowering(), ours, given[:0], given)}
        for name, signed in ((PARTLY_FOLDED, False), ("a partly folded tape with signs", True)):
            circuit = Circuit(signed or graph.arithmetic.signed_zeros)
            routes[name] = _run_partly_folded(circuit, graph.facts, ours, given, rng)
        if fallback and self._elementwise:
            with backend._compiling():
                spelled = backend.as_declared(ours, fallback == "NUMBA")
                spelled = pytensor.clone_replace(spelled, graph.data, rebuild_strict=False)
                routes["the fallback"] = self._evaluated(spelled, fallback)
        elif fallback:
            programs = [layout.compile(out, {"mode": fallback}) for out in ours]
            routes["the fallback"] = [program(given[:0], given) for program in programs]
        # Last, since PyTensor 2 optimises the body of a loop in place when it runs it.
        routes["folded constants"] = [_folded(graph.facts, out) for out in ours]
        return routes

    def _evaluated(self, outputs, mode):
        if not self._elementwise:
            return _together(outputs, mode)
        backend = Backend.NUMBA if mode == "NUMBA" else self._backend
        pairs = list(zip(self.cases, outputs, strict=True))
        compiled = [(case, out) for case, out in pairs if _has_code(out.owner, backend)]
        cases, evaluate = [c for c, _ in compiled], _in_c if backend is Backend.C else _in_numba
        found = evaluate(cases, [out for _, out in compiled]) if compiled else []
        return [found[cases.index(c)] if c in cases else _in_python(c, out) for c, out in pairs]

    def _compare(self, case, route, found, truth, counts):
        known = ~np.ma.getmaskarray(truth).ravel() & ~np.ma.getmaskarray(found).ravel()
        if not known.any():
            return None
        dtype = self._outputs[self.cases.index(case)].dtype
        is_real, single = "float" in dtype, "float32" in (*case.dtypes, dtype)
        found, truth = (np.ma.getdata(v).astype(float).ravel() for v in (found, truth))
        tolerance = (2e-5 if single else 1e-10) * is_real
        agrees = np.isclose(found, truth, tolerance, 1e-37 * is_real, equal_nan=True)
        if route != PARTLY_FOLDED and not (is_real and case.name in EITHER_ZERO):
            agrees &= (truth != 0) | (found != 0) | (np.signbit(found) == np.signbit(truth))
        counts[f"values of {route}"] += int(known.sum())
        differs = known & ~agrees
        for reason, excused in excuses(case, self._backend, found, truth) if differs.any() else ():
            counts[f"excused: {reason}"] += int((differs & excused).sum())
            differs &= ~np.asarray(excused)
        if not differs.any():
            return None
        examples = [
            f"{[v.get_value()[i].item() for v in case.operands] if self._elementwise else i}: "
            f"{found[i]} for {truth[i]}"
            for i in np.flatnonzero(differs)[:: max(differs.sum() // 3, 1)][:3]
        ]
        return f"{case}, by {route}, {differs.sum()} wrong: {'; '.join(examples)}"


@contextlib.contextmanager
def _quietly():
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def _together(outputs, mode):
    """Compiled as one function, unless the backend refuses some."""
    try:
        return pytensor.function([], outputs, mode)()
    except Exception:
        if len(outputs) == 1:
            return [np.ma.masked_all(1)]
        return [value for out in outputs for value in _together([out], mode)]


def _has_code(node, backend):
    """Without it, PyTensor runs an op in Python."""
    if backend is not Backend.C:
        return backend is not Backend.PYTHON
    return node.op.scalar_op.supports_c_code(node.inputs, node.outputs)


def _in_python(case, output):
    inputs = [operand.type() for operand in case.operands]
    givens = dict(zip(case.operands, inputs, strict=True))
    function = pytensor.function(inputs, output, Mode("py", None), givens=givens)
    return _where_defined(function, [operand.get_value() for operand in case.operands])


@pytensor.config.change_flags(numba__cache=False)  # which would double the time
def _in_numba(cases, outputs):
    """One fused function of single numbers, since a loop costs far more to compile than an op."""
    operands = dict.fromkeys(operand for case in cases for operand in case.operands)
    twins = {operand: ps.get_scalar_type(operand.dtype)() for operand in operands}
    inputs = list(twins.values())
    fused = ps.Composite(inputs, [_as_scalar(output, twins) for output in outputs])
    function = pytensor.function(inputs, fused.make_node(*inputs).outputs, Mode("numba", None))
    rows = list(zip(*(operand.get_value() for operand in operands), strict=True))
    results = np.ma.masked_all((len(cases), len(rows)))
    for k in np.flatnonzero(~np.any([_fatal_rows(case) for case in cases], axis=0)):
        with contextlib.suppress(ArithmeticError):
            results[:, k] = function(*rows[k])
    return list(results)


def _fatal_rows(case):
    """The processor stops the program at the least int32 over -1."""
    first, last = (case.operands[k].get_value().astype(float) for k in (0, -1))
    return (first == -(2**31)) & (last == -1) & (case.name in _DIVISIONS)


def _in_c(cases, outputs):
    """One loop that chooses among the cases, since each array costs much to compile."""
    which, reals = ps.int64(), [ps.float64() for _ in cases[0].operands]
    chosen, typed = reals[0], functools.cache(ps.cast)
    for k, (case, output) in enumerate(zip(cases, outputs, strict=True)):
        mine = ps.eq(which, np.int64(k))
        # A division must not see the zeros that are meant for another case.
        own = [ps.switch(mine, real, 1.0) for real in reals] if case.name in _DIVISIONS else reals
        operands = {v: typed(real, v.dtype) for v, real in zip(case.operands, own, strict=True)}
        chosen = ps.switch(mine, ps.cast(_as_scalar(output, operands), "float64"), chosen)
    inputs = [pt.lvector(), *(pt.dvector() for _ in reals)]
    loop = Elemwise(ps.Composite([which, *reals], [chosen]))(*inputs)
    function = pytensor.function(inputs, loop, Mode(get_default_mode().linker, None))
    results = []
    for k, case in enumerate(cases):
        columns = [operand.get_value().astype(float) for operand in case.operands]
        fatal = _fatal_rows(case)
        if case.name in _DIVISIONS and is_mistyped(case):  # so C does not test for 0
            fatal |= columns[-1] == 0
        columns = [np.where(fatal, 1.0, column) for column in columns]
        results.append(_where_defined(function, [np.full(len(fatal), k), *columns]))
        results[-1][fatal] = np.ma.masked
    return results


def _as_scalar(output, operands):
    twins = dict(operands)

    def twin(variable):
        if variable in twins:
            return twins[variable]
        return ps.constant(Facts().value(variable).flat[0], dtype=variable.dtype)

    for node in toposort([output], blockers=operands):
        if isinstance(node.op, Elemwise):
            twins[node.outputs[0]] = node.op.scalar_op(*map(twin, node.inputs))
    return twins[output]


def _where_defined(function, columns):
    """Its results, masked in the rows at which it raises an error."""
    try:
        return np.ma.array(function(*columns))
    except (ArithmeticError, TypeError, ValueError):
        if len(columns[0]) == 1:
            return np.ma.masked_all(1)
        halves = zip(*(np.array_split(column, 2) for column in columns), strict=True)
        return np.ma.concatenate([_where_defined(function, half) for half in halves])


def _folded(facts, output):
    """None if NumPy raises an error, which stops the step from being built."""
    with contextlib.suppress(TypeError, ValueError):
        return facts.value(output)


def _run(lower, outputs, x, given):
    """The value of each output, or None for those that the circuit leaves to PyTensor."""
    lowered = {}
    for out in outputs:
        with contextlib.suppress(Unsupported):
            lowered[out] = np.ravel(lower(out))
    return [Tape(lower.circuit, lowered[o])(x, given) if o in lowered else None for o in outputs]


def _run_partly_folded(circuit, facts, outputs, given, rng):
    """As when labels are summed: some operands are constants, and the rest have known bounds."""
    leaves, x = {}, []
    for leaf, value in facts.data.items():
        value = value.astype(float)
        slack = np.where(np.isfinite(value), 0, np.nan)
        low, high = slack + np.minimum(value, 0), slack + np.maximum(value, 1)
        read = circuit.read(MOVING, len(x), value.shape, low, high)
        leaves[leaf] = np.where(rng.random(value.shape) < 0.5, circuit.constant(value), read)
        x.extend(value.flat)
    return _run(Lowering(circuit, facts, leaves), outputs, np.array(x), given)
