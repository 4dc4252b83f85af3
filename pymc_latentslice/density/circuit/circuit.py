"""The *circuit*: a computation graph in which every node is one scalar operation.

A tensor is represented by an array of node numbers, so reshaping and indexing by data cost nothing
at run time. As nodes are made, constant expressions are evaluated (constant folding) and an
identical existing node is reused (common subexpression elimination). Identical rows of data
therefore share their arithmetic.
"""

import copy
import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.machine import compute
from pymc_latentslice.density.circuit.ranges import bounds

# A node's *stage* says what its value depends on: constants only, `given` only, or also `x`.
FIXED, GIVEN, MOVING = range(3)
# These bound a continuous unknown. They are finite, to record that it is neither infinite nor NaN.
ANY_REAL = 1e100
# The first limits the operands in a whole circuit. The second limits the rows of a batch that are
# searched for duplicates, unless those rows turn out to contain many.
MAX_OPERANDS, MAX_SEARCHED = 40_000_000, 30_000
# The most nodes that are computed in one go, so that their values stay in the processor's cache.
BLOCK = 512
# A tensor with at least this many elements is evaluated faster if its nodes are consecutive.
LONG = 24

Nodes = np.ndarray
_PER_NODE = ("low", "high", "stage", "is_input")


class Unsupported(Exception):
    """A circuit cannot express this, or would be too large. The argument says what."""


class Batch(NamedTuple):
    """Nodes `first`, `first + 1` and so on, one for each row of operands."""

    op: int
    first: int
    operands: Nodes
    offset: int = 0  # where a batch that reads `x` or `given` starts to read

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.operands))


class Circuit:
    """A growing graph of scalar operations, with bounds on the value of each node.

    A `regular` circuit skips small simplifications that would leave a tensor's nodes
    non-consecutive.

    A circuit with `signed_zeros` skips the simplifications that may turn -0 into 0 or back: x + 0
    to x, and x * 0 to 0. The second is the one that removes a term's dependence on parameters that
    an indicator switches off.
    """

    def __init__(self, regular: bool) -> None:
        self._regular, self.signed_zeros = regular, False
        self.batches: list[Batch] = []
        self.size = self._operands = 0
        # These bound each node's value, and are NaN if it may be NaN. For a constant, both equal
        # its value.
        self.low, self.high = np.zeros((2, 1024))
        self.stage, self.is_input = np.zeros(1024, np.int8), np.zeros(1024, bool)
        self._known: dict[int, dict[bytes, int]] = defaultdict(dict)
        self.zero, self.one, self.impossible = self.constant([0, 1, -np.inf])

    def constant(self, values: Any) -> Nodes:
        values = np.asarray(values, float)
        flat = values.reshape(-1, 1)
        nodes, new = self._look_up(ops.CONSTANT, flat)
        fresh = flat[new, 0]
        self._append(ops.CONSTANT, np.zeros((len(fresh), 0), np.int32), fresh, fresh, FIXED)
        return nodes.reshape(values.shape)

    def read(self, stage: int, offset: int, shape: tuple[int, ...], low: Any, high: Any) -> Nodes:
        """Consecutive elements of `x` or `given`, which will lie within these bounds."""
        low, high = (np.broadcast_to(end, shape).ravel() for end in (low, high))
        nodes = self.size + np.arange(low.size, dtype=np.int32)
        op = ops.READ_X if stage == MOVING else ops.READ_GIVEN
        self._append(op, np.zeros((low.size, 0), np.int32), low, high, stage, offset)
        return nodes.reshape(shape)

    def apply(self, op: int, *operands: Any) -> Nodes:
        """An elementary op, with broadcasting. A float among the operands is a constant."""
        nodes = [self.constant(part) if type(part) is float else part for part in operands]
        shape = np.broadcast(*nodes).shape
        rows = np.empty((*shape, len(nodes)), np.int32)
        for k, part in enumerate(nodes):
            rows[..., k] = part
        return self.make(op, rows)

    def make(self, op: int, operands: Nodes) -> Nodes:
        """The node that applies `op` to the last axis of `operands`."""
        rows = operands.reshape(-1, operands.shape[-1]).astype(np.int32, copy=False)
        if not len(rows):
            return np.zeros(operands.shape[:-1], np.int32)
        low, high = self.low[rows], self.high[rows]
        stage = self.stage[rows].max(1)
        with np.errstate(all="ignore"):
            nodes = _same_as_operand(op, rows, low, high)
            least, most = bounds(op, low, high) or np.full((2, len(rows)), np.nan)
        if op in (ops.EQ, ops.GE):
            least = np.where((rows[:, 0] == rows[:, 1]) & ~np.isnan(low[:, 0]), 1.0, least)
        if self.signed_zeros and op in (ops.ADD, ops.SUB):
            nodes[:] = -1
        fixed = (stage == FIXED) & (nodes < 0)
        decided = (least == most) & (nodes < 0) & ~fixed
        if self.signed_zeros and op not in (ops.GT, ops.GE, ops.EQ):
            decided &= least != 0
        rest = np.flatnonzero((nodes < 0) & ~fixed & ~decided)
        if self._regular and op < ops.SUM and self._is_mostly_new(op, rows, rest):
            nodes = self.size + np.arange(len(rows), dtype=np.int32)
            self._append(op, rows, least, most, stage.max())
            return nodes.reshape(operands.shape[:-1])
        if fixed.any():
            nodes[fixed] = self.constant(compute(op, low[fixed]))
        if decided.any():
            nodes[decided] = self.constant(least[decided])
        if rest.size:
            nodes[rest], new = self._look_up(op, rows[rest])
            rest = rest[new]
            self._append(op, rows[rest], least[rest], most[rest], stage[rest])
        return nodes.reshape(operands.shape[:-1])

    def reduce(self, op: int, operands: Nodes) -> Nodes:
        """`make` for a reduction whose parts may be regrouped, of any length but 0."""
        length = operands.shape[-1]
        if length > BLOCK:
            whole = length - length % BLOCK
            parts = [self.make(op, operands[..., :whole].reshape(*operands.shape[:-1], -1, BLOCK))]
            if whole < length:
                parts.append(self.reduce(op, operands[..., whole:])[..., None])
            return self.reduce(op, np.concatenate(parts, -1))
        if length == 1:
            return operands[..., 0]
        return self.make(ops.ADD if op == ops.SUM and length == 2 else op, operands)

    def add_up(self, op: int, parts: Nodes, groups: Any = 0, count: int = 1) -> Nodes:
        """The SUM or TOTAL of the parts in each of `count` groups.

        A part that occurs several times in a group is multiplied by its count.
        """
        keys = np.broadcast_to(groups, parts.shape).astype(np.int64) << 32 | parts
        keys, repeats = np.unique(keys, return_counts=True)
        groups, parts = keys >> 32, (keys & 0xFFFFFFFF).astype(np.int32)
        if (again := repeats > 1).any():
            parts[again] = self.apply(ops.MUL, self.constant(repeats[again]), parts[again])
        finite = (self.stage[parts] == FIXED) & np.isfinite(self.low[parts])
        constants = np.bincount(groups[finite], self.low[parts[finite]], count)
        sums = self.reduce_groups(op, parts[~finite], groups[~finite], count, self.zero)
        return self.apply(ops.ADD, sums, self.constant(constants))

    def reduce_groups(
        self, op: int, parts: Nodes, groups: np.ndarray, count: int, if_empty: Nodes
    ) -> Nodes:
        """`reduce` for each of `count` groups, of any lengths. `groups` is in ascending order."""
        lengths, results = np.bincount(groups, minlength=count), np.full(count, if_empty)
        starts = np.cumsum(lengths) - lengths
        for length in np.unique(lengths[lengths > 0]):
            chosen = np.flatnonzero(lengths == length)
            results[chosen] = self.reduce(op, parts[starts[chosen, None] + np.arange(length)])
        return results

    def copy(self) -> "Circuit":
        """A circuit with the same nodes, which can be extended without affecting this one."""
        twin = copy.copy(self)
        twin.batches, twin._known = list(self.batches), copy.copy(self._known)
        twin._known.update((op, dict(known)) for op, known in self._known.items())
        for array in _PER_NODE:
            setattr(twin, array, getattr(self, array).copy())
        return twin

    def copies(self, nodes: Nodes) -> Batch:
        """New consecutive nodes with the same values."""
        self._append(ops.COPY, nodes.reshape(-1, 1), np.nan, np.nan, MOVING, even_if_empty=True)
        return self.batches[-1]

    def _is_mostly_new(self, op: int, rows: Nodes, undecided: np.ndarray) -> bool:
        worth_sharing = len(rows) * (0.2 if op < ops.EXP else 0.5)
        if len(rows) < LONG or len(undecided) <= worth_sharing:
            return False
        sample = rows[undecided[:MAX_SEARCHED]]
        new = set(_keys(sample)).difference(self._known[op])
        return len(new) / len(sample) * len(undecided) > worth_sharing

    def _look_up(self, op: int, rows: np.ndarray) -> tuple[Nodes, np.ndarray]:
        """The node for each row, and which rows are the first of a node that is yet to be made."""
        sample = rows[: min(MAX_SEARCHED, 1 + 10 * MAX_SEARCHED // rows.shape[1])]
        if len(sample) < len(rows) and len(set(_keys(sample))) > len(sample) / 2:
            return self.size + np.arange(len(rows), dtype=np.int32), np.ones(len(rows), bool)
        keys, known = _keys(rows), self._known[op]
        fresh = [key for key in dict.fromkeys(keys) if key not in known]
        known.update(zip(fresh, itertools.count(self.size)))
        nodes = np.fromiter(map(known.__getitem__, keys), np.int32, len(keys))
        latest = np.maximum.accumulate(np.concatenate([[self.size - 1], nodes]))
        return nodes, nodes > latest[:-1]

    def _append(
        self,
        op: int,
        operands: Nodes,
        low: Any,
        high: Any,
        stage: Any,
        offset: int = 0,
        even_if_empty: bool = False,
    ) -> None:
        if not len(operands) and not even_if_empty:
            return
        self._operands += max(operands.size, len(operands))
        if self._operands > MAX_OPERANDS:
            raise Unsupported("a graph this large")
        batch = Batch(op, self.size, operands, offset)
        self.size = batch.span.stop
        if self.size > len(self.stage):
            for array in _PER_NODE:
                setattr(self, array, np.resize(getattr(self, array), 3 * self.size // 2))
        self.low[batch.span], self.high[batch.span], self.stage[batch.span] = low, high, stage
        self.is_input[batch.span] = not operands.shape[1]
        self.batches.append(batch)


def _keys(rows: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()


def _same_as_operand(op: int, rows: Nodes, low: np.ndarray, high: np.ndarray) -> Nodes:
    """For each row, the operand that the result always equals, or -1."""
    nodes = np.full(len(rows), -1, np.int32)

    def when(condition: np.ndarray, position: int) -> None:
        np.copyto(nodes, rows[:, position], where=condition)

    if op in (ops.ADD, ops.SUB, ops.MUL, ops.DIV, ops.SCALE):
        neutral = (low == high) & (low == (op not in (ops.ADD, ops.SUB)))
        when(neutral[:, 1], 0)
        if op not in (ops.SUB, ops.DIV):
            when(neutral[:, 0], 1)
        if op == ops.SCALE:
            when((low[:, 0] == 0) & (high[:, 0] == 0), 0)
    elif op == ops.MAXIMUM:
        when(low[:, 0] >= high[:, 1], 0)
        when(low[:, 1] >= high[:, 0], 1)
    elif op == ops.SWITCH:
        when((low[:, 0] > 0) | (high[:, 0] < 0) | (rows[:, 1] == rows[:, 2]), 1)
        when((low[:, 0] == 0) & (high[:, 0] == 0), 2)
    elif op == ops.SELECT:
        index = low[:, 0]
        chosen = np.flatnonzero((index == high[:, 0]) & (index >= 0) & (index < rows.shape[1] - 1))
        nodes[chosen] = rows[chosen, 1 + index[chosen].astype(int)]
    return nodes
