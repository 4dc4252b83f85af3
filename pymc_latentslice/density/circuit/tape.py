"""Turning a circuit into a *tape*: the list of instructions that the virtual machine runs.

Nodes that do the same thing at the same distance from the results run together, in blocks small
enough for the processor's cache. What does not depend on `x` runs only when `given` has changed.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import machine
from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import (
    BLOCK,
    FIXED,
    GIVEN,
    LONG,
    MOVING,
    Batch,
    Circuit,
    Nodes,
)
from pymc_latentslice.jit.routine import Routine

# A block of fewer than FEW nodes runs one node at a time. A block of more than MANY reuses the
# memory of blocks that are no longer needed.
FEW, MANY = 6, 128
# Blocks at a multiple of the page size would compete for the same lines of the cache.
STRIDE = BLOCK + 24
# The cost model, in nominal nanoseconds. The first four are per operand, and DISPATCH is per
# instruction.
CHEAP, MODERATE, QUICK_LOG, COSTLY, DISPATCH = 0.15, 0.5, 2.0, 10.0, 3.0


class Tape:
    """A function from the flat arrays `x` and `given` to the values of some nodes."""

    compiled = True

    def __init__(self, circuit: Circuit, results: Nodes) -> None:
        last = circuit.copies(results)
        self.code, self.memory, self.cost = _Writer(circuit, last).write(_blocks(circuit, last))

    def routine(self, given: np.ndarray) -> Routine:
        machine.machine()
        return Routine(machine.run, given, self.code, self.memory.copy())

    def __call__(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        self.memory[machine.PREPARED_FOR] = np.nan
        values = machine.machine()((x, given, self.code, self.memory))[0].copy()
        self.memory[machine.PREPARED_FOR] = np.nan
        return values


class _Block(NamedTuple):
    op: int
    stage: int
    nodes: Nodes
    operands: Nodes
    offset: int


def _blocks(circuit: Circuit, last: Batch) -> list[_Block]:
    """The nodes that `last` needs, with the block of the results at the end."""
    heights = np.full(circuit.size, -1, np.int32)
    heights[last.span] = 0
    blocks: list[_Block] = []
    alike: dict[tuple[int, ...], list[tuple[Nodes, Nodes]]] = defaultdict(list)
    for batch in reversed(circuit.batches):
        height = heights[batch.span].max(initial=-1)
        if height < 0 or batch.op == ops.CONSTANT:
            continue
        if not batch.operands.shape[1]:
            nodes, stage = np.arange(batch.first, batch.span.stop), circuit.stage[batch.first]
            blocks.append(_Block(batch.op, stage, nodes, batch.operands, batch.offset))
            continue
        live = np.flatnonzero(heights[batch.span] >= 0)
        operands, stages = batch.operands[live], circuit.stage[batch.span][live]
        heights[operands] = np.maximum(heights[operands], height + 1)
        for stage in range(stages.min(), stages.max() + 1):
            mine = stages == stage
            apart = batch.first if len(live) >= LONG or batch.op == ops.DOT else -1
            key = batch.op, stage, height, operands.shape[1], apart
            alike[key].insert(0, (batch.first + live[mine], operands[mine]))
    for (op, stage, _, arity, _), parts in reversed(alike.items()):
        nodes, operands = map(np.concatenate, zip(*parts, strict=True))
        by_operands = op == ops.LOG_MASS or (arity > BLOCK / 2 and op != ops.DOT)
        length = max(BLOCK // arity, 1) if by_operands else BLOCK
        for start in range(0, len(nodes), length):
            span = slice(start, start + length)
            blocks.append(_Block(op, stage, nodes[span], operands[span], 0))
    return blocks


def _depth_first(needs: list[list[int]], roots: list[int]) -> list[int]:
    """An order in which each block comes as soon as possible after those that it needs."""
    order: dict[int, None] = {}
    for root in roots:
        stack = [(root, iter(needs[root]))]
        while stack:
            block = next((block for block in stack[-1][1] if block not in order), None)
            if block is None:
                order[stack.pop()[0]] = None
            else:
                stack.append((block, iter(needs[block])))
    return list(order)


class _Writer:
    def __init__(self, circuit: Circuit, last: Batch) -> None:
        self.circuit, self.last = circuit, last
        self.address = np.full(circuit.size, -1, np.int64)
        self.used = machine.FIRST_RESULT + len(last.operands)
        self.scratch = [self._reserve(STRIDE) for _ in range(3)]
        self.instructions: dict[int, list[Any]] = {GIVEN: [], MOVING: []}
        self.tables: list[np.ndarray] = []
        self.table_size, self.cost = 0, 0.0
        self.constants: list[tuple[int, np.ndarray]] = []
        self.columns: dict[bytes, int] = {}

    def write(self, blocks: list[_Block]) -> tuple[np.ndarray, np.ndarray, float]:
        owner = np.full(self.circuit.size, -1, np.int32)
        for number, block in enumerate(blocks):
            owner[block.nodes] = number
        needs = [[k for k in np.unique(owner[b.operands]).tolist() if k >= 0] for b in blocks]
        roots = np.unique(owner[self.last.span]).tolist()
        order = sorted(_depth_first(needs, roots), key=lambda number: blocks[number].stage)
        last_reader = {needed: number for number in order for needed in needs[number]}

        free: list[int] = []
        lent: dict[int, int] = {}
        for number in order:
            block = blocks[number]
            if block.op == ops.COPY:
                out = machine.FIRST_RESULT + block.nodes[0] - self.last.first
            elif block.stage == MOVING and block.op != ops.READ_X and len(block.nodes) > MANY:
                out = lent[number] = free.pop() if free else self._reserve(STRIDE)
            else:
                out = self._reserve(len(block.nodes))
            self._write_block(block, out)
            self.address[block.nodes] = out + np.arange(len(block.nodes))
            free += [lent[k] for k in needs[number] if k in lent and last_reader[k] == number]
        return self._code(), self._memory(), self.cost

    def _write_block(self, block: _Block, out: int) -> None:
        op, stage, operands = block.op, block.stage, block.operands
        n, arity = operands.shape
        if not arity:
            self._emit(stage, op, n, out, block.offset)
        elif op == ops.DOT and n >= FEW and self._is_dense(operands):
            matrix, vector = operands[:, : arity // 2].T.ravel(), operands[0, arity // 2 :]
            start = self._settled(matrix)
            self._emit(stage, machine.MATVEC, n, out, self._table(vector), len(vector), start)
        elif op == ops.SUM and n == 1 and self._is_run(operands[0]):
            self._emit(stage, machine.SUM_OF_RUN, 1, out, self.address[operands[0, 0]], arity)
        elif op >= ops.SUM:
            table = self._table(operands.T if op == ops.LOG_MASS else operands)
            self._emit(stage, op, n, out, table, arity, self.scratch[0])
        elif n < FEW:
            for i, row in enumerate(self._addresses(operands).tolist()):
                self._emit(stage, op, 1, out + i, *row)
        elif op == ops.COPY:
            self._emit(stage, machine.GATHER, n, out, self._table(operands))
        else:
            self._write_elementary(stage, op, out, operands)

    def _write_elementary(self, stage: int, op: int, out: int, operands: Nodes) -> None:
        n, alike = len(operands), (operands == operands[0]).all(0)
        if op in (ops.ADD, ops.SUB, ops.MUL) and alike.any():
            flipped = int(not alike[1])
            column = self._column(stage, operands[:, flipped], self.scratch[0])
            (number,) = self._addresses(operands[:1, 1 - flipped])
            op = machine.SUB_FROM if flipped and op == ops.SUB else op
            self._emit(stage, machine.BY_NUMBER, n, out, column, number, op)
        elif op == ops.SWITCH and alike[1:].all():
            column = self._column(stage, operands[:, 0], self.scratch[0])
            self._emit(stage, machine.CHOOSE, n, out, column, *self._addresses(operands[0, 1:]))
        else:
            pairs = zip(operands.T, self.scratch, strict=False)
            self._emit(stage, op, n, out, *[self._column(stage, *pair) for pair in pairs])

    def _is_dense(self, operands: Nodes) -> bool:
        """Whether these products are a matrix that `x` does not affect, times one vector."""
        matrix, vectors = np.split(operands, 2, axis=1)
        return (vectors == vectors[0]).all() and self.circuit.stage[matrix].max() < MOVING

    def _is_run(self, nodes: Nodes) -> bool:
        addresses = self.address[nodes]
        return addresses[0] >= 0 and (addresses[1:] - addresses[:-1] == 1).all()

    def _column(self, stage: int, nodes: Nodes, scratch: int) -> int:
        """The address at which the values of `nodes` will be stored consecutively."""
        if self._is_run(nodes):
            return self.address[nodes[0]]
        latest, same = self.circuit.stage[nodes].max(), (nodes == nodes[0]).all()
        if latest == FIXED or (latest < stage and not same):
            return self._settled(nodes)
        if same:
            self._emit(stage, machine.FILL, len(nodes), scratch, self.address[nodes[0]])
        else:
            self._emit(stage, machine.GATHER, len(nodes), scratch, self._table(nodes))
        return scratch

    def _settled(self, nodes: Nodes) -> int:
        """`_column` for values that stay as they are while `x` changes."""
        if (key := nodes.tobytes()) not in self.columns:
            self.columns[key] = start = self._reserve(len(nodes))
            if self.circuit.stage[nodes].max() == FIXED:
                self.constants.append((start, self.circuit.low[nodes]))
            else:
                self._emit(GIVEN, machine.GATHER, len(nodes), start, self._table(nodes))
        return self.columns[key]

    def _addresses(self, nodes: Nodes) -> np.ndarray:
        addresses = self.address[nodes]
        if addresses.min() < 0:
            constants = np.unique(nodes[addresses < 0])
            start = self._reserve(len(constants))
            self.constants.append((start, self.circuit.low[constants]))
            self.address[constants] = start + np.arange(len(constants))
            addresses = self.address[nodes]
        return addresses

    def _table(self, nodes: Nodes) -> int:
        self.tables.append(self._addresses(nodes).ravel())
        self.table_size += nodes.size
        return self.table_size - nodes.size

    def _reserve(self, count: int) -> int:
        self.used += count
        return self.used - count

    def _emit(self, stage: int, op: int, n: int, out: int, a: int, b: int = 0, c: int = 0) -> None:
        self.instructions[stage].append((op, n, out, a, b, c))
        if stage == MOVING:
            self.cost += DISPATCH * min(n, 3) + n * _cost(op, b)

    def _code(self) -> np.ndarray:
        rows = self.instructions[GIVEN] + self.instructions[MOVING]
        instructions = np.array(rows, np.int64).reshape(-1, machine.WIDTH)
        end, op = machine.HEADER + instructions.size, instructions[:, 0]
        has_table = ((op >= ops.SUM) & (op < ops.CONSTANT)) | np.isin(op, _TABLED)
        instructions[has_table, 3] += end
        moving_from = machine.HEADER + machine.WIDTH * len(self.instructions[GIVEN])
        header = [moving_from, end, len(self.last.operands)]
        return np.concatenate([header, instructions.ravel(), *self.tables])

    def _memory(self) -> np.ndarray:
        # An op with fewer than three operands reads the rest from address 0 on, and ignores them.
        memory = np.zeros(self.used)
        memory[machine.PREPARED_FOR] = np.nan
        for start, values in self.constants:
            memory[start : start + len(values)] = values
        return memory


_TABLED = (machine.GATHER, machine.MATVEC)


def _cost(op: int, arity: int) -> float:
    """The nominal cost of computing one result."""
    if op in (machine.MATVEC, machine.SUM_OF_RUN):
        return CHEAP * arity
    if op == ops.LOG_MASS:
        return QUICK_LOG * (2 * arity + 1)
    if ops.SUM <= op < ops.SELECT:
        return DISPATCH + MODERATE * arity
    if op in (ops.SELECT, machine.GATHER):
        return MODERATE * (3 if op == ops.SELECT else 1)
    if ops.EXP <= op < ops.SUM:
        return QUICK_LOG if op <= ops.LOG1P or op == ops.GAMMALN else COSTLY
    return CHEAP
