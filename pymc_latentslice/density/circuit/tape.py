"""Turning a circuit into a *tape*: the list of instructions that the virtual machine runs.

Its blocks are small enough for the processor's cache, and each runs soon after those that it needs.
What does not depend on `x` runs only when `given` has changed.
"""

from typing import Any

import numpy as np

from pymc_latentslice.density.circuit import machine
from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import BLOCK, LONG, Circuit, Nodes
from pymc_latentslice.density.circuit.schedule import FEW, Block, blocks_of, reads_by_column
from pymc_latentslice.density.circuit.store import FIXED, GIVEN, MOVING
from pymc_latentslice.jit.routine import Routine

# A block of more nodes than this reuses the memory of blocks that are no longer needed.
MANY = 128
# Blocks at a multiple of the page size would compete for the same lines of the cache.
STRIDE = BLOCK + 24
# The cost model, in nominal nanoseconds. The first four are per operand, and DISPATCH is per
# instruction.
CHEAP, MODERATE, QUICK_LOG, COSTLY, DISPATCH = 0.15, 0.5, 2.0, 10.0, 3.0


class Tape:
    """A function from the flat arrays `x` and `given` to the values of some nodes."""

    compiled = True

    def __init__(self, circuit: Circuit, results: Nodes) -> None:
        results = np.ravel(results)
        blocks = blocks_of(circuit, results)
        self.code, self.memory, self.cost = _Writer(circuit, len(results)).write(blocks)

    def routine(self, given: np.ndarray) -> Routine:
        machine.machine()
        return Routine(machine.run, given, self.code, self.memory.copy())

    def __call__(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        self.memory[machine.PREPARED_FOR] = np.nan
        values = machine.machine()((x, given, self.code, self.memory))[0].copy()
        self.memory[machine.PREPARED_FOR] = np.nan
        return values


def _distinct(values: np.ndarray) -> list[int]:
    """In their order. They mostly come in runs."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return list(dict.fromkeys(values[:1].tolist() + values[changes].tolist()))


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
    def __init__(self, circuit: Circuit, results: int) -> None:
        self.circuit, self.results = circuit, results
        self.address = np.full(circuit.size, -1, np.int32)
        self.used = machine.FIRST_RESULT + results
        # Three for operands that must be gathered, and two for the running value of a reduction.
        self.scratch = [self._reserve(STRIDE) for _ in range(5)]
        self.instructions: dict[int, list[Any]] = {GIVEN: [], MOVING: []}
        self.tables: list[np.ndarray] = []
        self.table_size, self.cost = 0, 0.0
        self.constants: list[tuple[int, np.ndarray]] = []
        self.columns: dict[bytes, int] = {}

    def write(self, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, float]:
        owner = np.full(self.circuit.size, -1, np.int32)
        for number, block in enumerate(blocks):
            owner[block.nodes] = number
        needs = [[k for k in _distinct(owner[b.operands.T].ravel()) if k >= 0] for b in blocks]
        roots = [number for number, block in enumerate(blocks) if not block.nodes.size]
        order = sorted(_depth_first(needs, roots), key=lambda number: blocks[number].stage)
        last_reader = {needed: number for number in order for needed in needs[number]}

        free: list[int] = []
        lent: dict[int, int] = {}
        for number in order:
            op, stage, nodes, operands, offset = block = blocks[number]
            if op == ops.RESULT:  # it is already in the work space of its recursion
                self.address[nodes] = self.address[operands[:, 0]] + (nodes - operands[:, 0] - 1)
                continue
            if op == ops.RECURSION:
                self._write_recursions(block)
            elif not nodes.size:
                self._write_block(block, machine.FIRST_RESULT + offset)
            else:
                if stage == MOVING and op != ops.READ_X and len(nodes) > MANY:
                    out = lent[number] = free.pop() if free else self._reserve(STRIDE)
                else:
                    out = self._reserve(len(nodes))
                self._write_block(block, out)
                self.address[nodes] = out + np.arange(len(nodes))
            free += [lent[k] for k in needs[number] if k in lent and last_reader[k] == number]
        return self._code(), self._memory(), self.cost

    def _write_recursions(self, block: Block) -> None:
        for node, operands in zip(block.nodes.tolist(), block.operands, strict=True):
            plan, table = self.circuit.recursions[node], self._table(operands)
            self.tables.append(plan.code)
            self.table_size += len(plan.code)
            self.address[node] = out = self._reserve(plan.room)
            self._emit(block.stage, ops.RECURSION, 1, out, table, len(operands))
            self.cost += plan.cost if block.stage == MOVING else 0

    def _write_block(self, block: Block, out: int) -> None:
        op, stage, operands = block.op, block.stage, block.operands
        n, arity = operands.shape
        if not arity:
            self._emit(stage, op, n, out, block.offset)
        elif op == ops.DOT and n >= FEW and self._is_dense(operands):
            matrix, vector = operands[:, : arity // 2].T.ravel(), operands[0, arity // 2 :]
            start = self._settled(matrix, with_sum=True)
            self._emit(stage, machine.MATVEC, n, out, self._table(vector), len(vector), start)
        elif op >= ops.SUM:
            self._write_reduction(stage, op, out, operands)
        elif n < FEW:
            for i, row in enumerate(self._addresses(operands).tolist()):
                self._emit(stage, op, 1, out + i, *row)
        elif op == ops.COPY and not self._is_run(operands[:, 0]):
            self._emit(stage, machine.GATHER, n, out, self._table(operands))
        else:
            self._write_elementary(stage, op, out, operands)

    def _write_reduction(self, stage: int, op: int, out: int, operands: Nodes) -> None:
        (n, arity), addresses = operands.shape, self.address[operands]
        if (
            op <= ops.TOTAL
            and arity >= LONG
            and (np.diff(addresses) == 1).all()
            and addresses.min() >= 0
        ):
            for i, start in enumerate(addresses[:, 0].tolist()):
                self._emit(stage, machine.SUM_OF_RUN, 1, out + i, start, arity, op)
            return
        steps = np.diff(addresses, axis=0)
        are_runs = (steps == 1).all(0) | (steps == 0).all(0)
        if not reads_by_column(op, n, arity) or are_runs.mean() < 0.5:
            self._emit(stage, op, n, out, self._table(operands), arity)
            return
        so_far = self._column(stage, operands[:, 0], self.scratch[0])
        for k in range(1, arity):
            column = self._column(stage, operands[:, k], self.scratch[1])
            to = out if k == arity - 1 else self.scratch[3 + k % 2]
            self._emit(stage, ops.pairwise(op), n, to, so_far, column)
            so_far = to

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

    def _settled(self, nodes: Nodes, with_sum: bool = False) -> int:
        """`_column` for values that stay as they are while `x` changes. The next number may
        be finite if they all are.
        """
        if (key := nodes.tobytes() + bytes(with_sum)) not in self.columns:
            self.columns[key] = start = self._reserve(len(nodes) + with_sum)
            if self.circuit.stage[nodes].max() == FIXED:
                values = self.circuit.low[nodes]
                is_finite = np.isfinite(values).all()
                self.constants.append(
                    (start, np.append(values, [0 if is_finite else np.nan] * with_sum))
                )
            else:
                self._emit(GIVEN, machine.GATHER, len(nodes), start, self._table(nodes))
                if with_sum:
                    self._emit(GIVEN, machine.SUM_OF_RUN, 1, start + len(nodes), start, len(nodes))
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
        header = [moving_from, end, self.results]
        return np.concatenate([header, instructions.ravel(), *self.tables])

    def _memory(self) -> np.ndarray:
        # An op with fewer than three operands reads the rest from address 0 on, and ignores them.
        memory = np.zeros(self.used)
        memory[machine.PREPARED_FOR] = np.nan
        for start, values in self.constants:
            memory[start : start + len(values)] = values
        return memory


_TABLED = (machine.GATHER, machine.MATVEC, ops.RECURSION)


def _cost(op: int, arity: int) -> float:
    """The nominal cost of computing one result."""
    if op in (machine.MATVEC, machine.SUM_OF_RUN):
        return CHEAP * arity
    if ops.SUM <= op < ops.SELECT:
        return DISPATCH + MODERATE * arity
    if op in (ops.SELECT, machine.GATHER):
        return MODERATE * (3 if op == ops.SELECT else 1)
    if ops.SHARE <= op < ops.SUM:
        return QUICK_LOG if op <= ops.LOG1P or op == ops.GAMMALN else COSTLY
    return CHEAP
