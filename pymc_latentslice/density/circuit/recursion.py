"""Variable elimination as one instruction of the machine: the sum-product recursion.

On a hidden Markov chain this is the forward algorithm, and its backward pass gives the gradient.
Each *step* multiplies its *parts*, which are factor tables and earlier messages, over the cells of
one table. It then sums over its own site, which varies fastest, to give its message.

The recursion runs on probabilities, so each distinct log factor takes one exponential, however many
tables hold it. If they span too many orders of magnitude for that, it runs on logarithms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from pymc_latentslice.density.circuit import exponentials
from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.jit.compiling import inlined, lean

# What is computed, and comes first in the work space: the log mass of each root; then the
# unnormalised conditional probabilities in every table; then the posterior weight of each operand.
MASSES, CHANCES, WEIGHTS = range(3)
# The fields of a step. Its parts up to JOINT are over its own site alone, and one at least follows.
OPTIONS, CELLS, TABLE, MESSAGE, FIRST, JOINT, STOP, STEP_FIELDS = range(8)
# The fields of a part: where its entries start, the map from a cell to its entry, and its scale.
SOURCE, MAP, SCALE, PART_FIELDS = range(4)
# The header of the code.
MODE, OPERANDS, GROUPS, ENTRIES, STEPS, PARTS, ROOTS, ALL_CELLS, STORED, WIDEST, HEADER = range(11)
# A probability is raised to the floor, so that only an impossible one is 0. A message that is not
# far above the floor might owe something to that.
LOG_FLOOR, LEAST_MESSAGE = -460.0, 1e-180
_ONE = uint64(1)


class Recursion(NamedTuple):
    """The operands are log factors. Those of one group are scaled by the largest among them."""

    code: np.ndarray  # the header, then the arrays of `_Plan`
    results: int
    room: int
    cost: float  # in nominal nanoseconds


class _Plan(NamedTuple):
    groups: np.ndarray  # of each operand
    entries: np.ndarray  # the operand in each entry of the factor tables
    steps: np.ndarray
    parts: np.ndarray
    roots: np.ndarray  # pairs of a step and the number of components that end in it
    maps: np.ndarray


class _Room(NamedTuple):
    masses: np.ndarray
    tables: np.ndarray  # for MASSES, all steps use the same few
    weights: np.ndarray
    logs: np.ndarray
    scales: np.ndarray  # the logarithm by which each group, and then each message, was divided
    stored: np.ndarray  # the entries, and then the messages
    adjoints: np.ndarray  # the posterior weights of those
    own: np.ndarray  # the product of the parts that are over a step's own site alone


@lean
def sizes_of_room(header: np.ndarray) -> tuple[int, ...]:
    tables = header[ALL_CELLS] if header[MODE] >= CHANCES else header[WIDEST]
    scales, stored = header[GROUPS] + header[STEPS], header[STORED]
    adjoints = stored if header[MODE] == WEIGHTS else 0
    operands = header[OPERANDS]
    return header[ROOTS], tables, operands, operands, scales, stored, adjoints, header[WIDEST]


@lean
def run_recursion(memory: np.ndarray, addresses: np.ndarray, code: np.ndarray, out: Any) -> None:
    plan, room = _plan_of(code), _room_of(memory[out:], code)
    for v in range(uint64(code[OPERANDS])):
        room.logs[v] = memory[uint64(addresses[v])]
    keeps_tables = code[MODE] >= CHANCES
    if not (_exponentiate(plan, room, code[GROUPS]) and _forward(plan, room, keeps_tables)):
        _forward_in_logs(plan, room, keeps_tables)
    first_message = len(room.scales) - len(plan.steps) // STEP_FIELDS
    for r in range(len(room.masses)):
        room.masses[r] = room.scales[first_message + plan.roots[2 * r]]
    if code[MODE] == WEIGHTS:
        _backward(plan, room)


@inlined
def _plan_of(code: np.ndarray) -> _Plan:
    a = HEADER + code[OPERANDS]
    b = a + code[ENTRIES]
    c = b + STEP_FIELDS * code[STEPS]
    d = c + PART_FIELDS * code[PARTS]
    e = d + 2 * code[ROOTS]
    return _Plan(code[HEADER:a], code[a:b], code[b:c], code[c:d], code[d:e], code[e:])


@inlined
def _room_of(m: np.ndarray, code: np.ndarray) -> _Room:
    sizes = sizes_of_room(code)
    a = sizes[0]
    b = a + sizes[1]
    c = b + sizes[2]
    d = c + sizes[3]
    e = d + sizes[4]
    f = e + sizes[5]
    g = f + sizes[6]
    return _Room(m[:a], m[a:b], m[b:c], m[c:d], m[d:e], m[e:f], m[f:g], m[g : g + sizes[7]])


@inlined
def _step(plan: _Plan, step: int, field: int) -> np.uint64:
    """Unsigned, which spares numba its test for negative indices."""
    return uint64(plan.steps[uint64(STEP_FIELDS * step + field)])


@inlined
def _part(plan: _Plan, part: Any, field: int) -> np.uint64:
    return uint64(plan.parts[uint64(PART_FIELDS) * part + uint64(field)])


@inlined
def _entry(plan: _Plan, part: Any, cell: Any) -> np.uint64:
    return _part(plan, part, SOURCE) + uint64(plan.maps[_part(plan, part, MAP) + cell])


@lean
def _exponentiate(plan: _Plan, room: _Room, groups: int) -> bool:
    """Fill the factor tables. Returns False if some operand is NaN or +inf."""
    logs, scales, values, is_sound = room.logs, room.scales, room.weights, True
    for group in range(groups):
        scales[group] = -1e300
    for v in range(uint64(len(logs))):
        g, value = uint64(plan.groups[v]), logs[v]
        scales[g] = value if value > scales[g] else scales[g]
        is_sound &= value < np.inf
    for v in range(uint64(len(logs))):
        values[v] = logs[v] - scales[uint64(plan.groups[v])]
    for v in range(uint64(len(logs))):
        gap = values[v]
        value = exponentials.moderate_exp(gap if gap > LOG_FLOOR else LOG_FLOOR)
        values[v] = value if gap > -np.inf else 0.0
    for e in range(uint64(len(plan.entries))):
        room.stored[e] = values[uint64(plan.entries[e])]
    return is_sound


@lean
def _forward(plan: _Plan, room: _Room, keeps_tables: bool) -> bool:
    """Returns False if a message is too small to be trusted."""
    stored, own, tables, maps = room.stored, room.own, room.tables, plan.maps
    count = len(plan.steps) // STEP_FIELDS
    for s in range(count):
        options, cells = _step(plan, s, OPTIONS), _step(plan, s, CELLS)
        first, joint, stop = _step(plan, s, FIRST), _step(plan, s, JOINT), _step(plan, s, STOP)
        table = _step(plan, s, TABLE) if keeps_tables else uint64(0)
        scale = 0.0
        for p in range(first, stop):
            scale += room.scales[_part(plan, p, SCALE)]
        for i in range(options):
            product = 1.0
            for p in range(first, joint):
                product *= stored[_part(plan, p, SOURCE) + i]
            own[i] = product
        has_many = joint + _ONE < stop
        for c in range(cells if has_many else uint64(0)):
            tables[table + c] = 1.0
        for p in range(joint, stop - _ONE):
            source, entries = _part(plan, p, SOURCE), _part(plan, p, MAP)
            for c in range(cells):
                tables[table + c] *= stored[source + uint64(maps[entries + c])]

        # The last part is taken in the same pass as the sum. For a chain that is the only pass.
        source, entries = _part(plan, stop - _ONE, SOURCE), _part(plan, stop - _ONE, MAP)
        message, top, row = _step(plan, s, MESSAGE), 0.0, uint64(0)
        end = message
        while row < cells:
            total = 0.0
            for i in range(options):
                product = own[i] * stored[source + uint64(maps[entries + row + i])]
                tables[table + row + i] = product = (
                    product * tables[table + row + i] if has_many else product
                )
                total += product
            if total < LEAST_MESSAGE and not _is_impossible(plan, room, s, row):
                return False
            stored[end], top = total, total if total > top else top
            end, row = end + _ONE, row + options
        inverse = 1 / top if top > 0 else 0.0
        for j in range(message, end):
            stored[j] *= inverse
        room.scales[len(room.scales) - count + s] = scale + exponentials.log(top)
    return True


@inlined
def _is_impossible(plan: _Plan, room: _Room, step: int, row: np.uint64) -> bool:
    """Whether each cell of a row has a part that is 0, so that its 0 is no underflow."""
    for c in range(row, row + _step(plan, step, OPTIONS)):
        for p in range(_step(plan, step, FIRST), _step(plan, step, STOP)):
            if room.stored[_entry(plan, p, c)] == 0:
                break
        else:
            return False
    return True


@lean
def _forward_in_logs(plan: _Plan, room: _Room, keeps_tables: bool) -> None:
    """A cell that is NaN has no mass, and is marked as `ops.share` marks it."""
    stored, count = room.stored, len(plan.steps) // STEP_FIELDS
    for e in range(len(plan.entries)):
        stored[e] = room.logs[plan.entries[e]]
    for s in range(count):
        options, message = _step(plan, s, OPTIONS), _step(plan, s, MESSAGE)
        tables = room.tables[plan.steps[STEP_FIELDS * s + TABLE] if keeps_tables else 0 :]
        for j in range(_step(plan, s, CELLS) // options):
            top, total = -np.inf, 0.0
            for c in range(j * options, (j + _ONE) * options):
                value = 0.0
                for p in range(_step(plan, s, FIRST), _step(plan, s, STOP)):
                    value = ops.join(value, stored[_entry(plan, p, c)])
                tables[c], top = value, value if value > top else top
            for c in range(j * options, (j + _ONE) * options):
                tables[c] = ops.share(tables[c], top)
                total += tables[c]
            stored[message + j] = top + exponentials.log(total)
        room.scales[len(room.scales) - count + s] = stored[message]  # a root has only that one


@lean
def _backward(plan: _Plan, room: _Room) -> None:
    """The weight of an entry is its posterior probability, added up over all its uses."""
    adjoints, tables, maps, own = room.adjoints, room.tables, plan.maps, room.own
    for e in range(len(adjoints)):
        adjoints[e] = 0.0
    for r in range(len(room.masses)):
        adjoints[_step(plan, plan.roots[2 * r], MESSAGE)] = plan.roots[2 * r + 1]
    for s in range(len(plan.steps) // STEP_FIELDS - 1, -1, -1):
        options, cells = _step(plan, s, OPTIONS), _step(plan, s, CELLS)
        table, message, row = _step(plan, s, TABLE), _step(plan, s, MESSAGE), uint64(0)
        first, joint, stop = _step(plan, s, FIRST), _step(plan, s, JOINT), _step(plan, s, STOP)
        source, entries = _part(plan, stop - _ONE, SOURCE), _part(plan, stop - _ONE, MAP)
        while row < cells:
            total = 0.0
            for i in range(options):
                total += tables[table + row + i]
            factor = adjoints[message] / total if total > 0 else 0.0
            for i in range(options):
                tables[table + row + i] = weight = factor * tables[table + row + i]
                adjoints[source + uint64(maps[entries + row + i])] += weight
                own[i] = own[i] + weight if row else weight
            message, row = message + _ONE, row + options
        for i in range(options):
            for p in range(first, joint):
                adjoints[_part(plan, p, SOURCE) + i] += own[i]
        for p in range(joint, stop - _ONE):
            source, entries = _part(plan, p, SOURCE), _part(plan, p, MAP)
            for c in range(cells):
                adjoints[source + uint64(maps[entries + c])] += tables[table + c]
    for v in range(len(room.weights)):
        room.weights[v] = 0.0
    for e in range(uint64(len(plan.entries))):
        room.weights[uint64(plan.entries[e])] += adjoints[e]
