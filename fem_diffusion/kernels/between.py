"""Eq. 4–5 between the sites alone, once the landscape is eliminated.

The response between the sites' modes is a sum of exponentials, G(τ) = Σ_i W_i exp(-x_i τ), over some *nodes* x_i.
`response` is W, as (modes, modes, nodes). A *column* follows one density. Its state is the *amounts* α_i that were put
in on the modes, each decayed at its node's rate, and its *fields* are β_i = W_i α_i. Their sum is y = Bᵀw.

Time is cut into stretches, and each has three steps:

- `RELEASE`: a source goes into every α_i.
- `STRETCH`: α_i decays by exp(-u_i), where u_i = x_i τ + dying + homing. Open traps and homing then add
  Re Σ_r c_r σ_r / (ζ_r + u_i), with the σ of `kernels.sinks`, and a trap's catch is -√area Re Σ_r c_r σ_r / ζ_r.
- `SEARCH`: the source s = -p k y goes into every α_i, and the catch is -√area s.

W is symmetric, so the same steps in reverse order are the adjoint. A gradient takes two sweeps in opposite directions:
the *primal* one writes a tape, and the *adjoint* one reads it.
"""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.dense import (
    COMPLEX,
    add,
    add_lanewise_product,
    add_product,
    clear,
    get,
    plus_scaled,
    put,
    real_sum,
    sum_of,
    times,
)
from fem_diffusion.kernels.sinks import Ends, Offsets, add_outer, list_entries, solve
from fem_diffusion.kernels.vectors import LANES, at, lanes, like, scalar, store

RELEASE = 0
STRETCH = 1
SEARCH = 2
PHASES = 3
BLOCK = 16
"""Columns that share one pass over W. More would push their fields out of the cache."""
LISTS = 5
"""Lists of offsets that a step needs at once."""


class Steps(NamedTuple):
    """What all the groups share."""

    first: np.ndarray
    """Step s acts on `modes[first[s]:first[s + 1]]`: those that are searched, or have an open trap."""
    modes: np.ndarray
    tape_start: np.ndarray
    """The doubles that a column would have taped before each step, had it begun at the first."""
    poles: np.ndarray
    """Three complex numbers: c_r, 1 / ζ_r and c_r / ζ_r."""


class Coefficients(NamedTuple):
    """One group's numbers. Stretches of one *kind* have the same u and κ."""

    strength: np.ndarray
    """For each of `Steps.modes`: p k in a search, and κ in a trap."""
    homing: np.ndarray
    """By stretch."""
    kind: np.ndarray
    decay: np.ndarray
    """(kinds, nodes): exp(-u_i)."""
    resolvent: np.ndarray
    """(kinds, nodes, COMPLEX): 1 / (ζ_r + u_i)."""
    residues: np.ndarray
    """(kinds, COMPLEX, nodes): the conjugate of c_r / (ζ_r + u_i), so that a real product gives the real part."""
    factor_start: np.ndarray
    factors: np.ndarray


class Columns(NamedTuple):
    first: np.ndarray
    """Each one's earliest step."""
    last: np.ndarray
    home: np.ndarray
    row: np.ndarray
    """Plus a step, it is the index into `Taps.first`."""
    tape: np.ndarray
    """Plus `Steps.tape_start`, it is the offset in the tape."""


class Taps(NamedTuple):
    """Where sources go in, or readings come out. They are sorted by column and step."""

    first: np.ndarray
    slot: np.ndarray
    """In a release, the mode. In the other steps, the index among the step's modes."""
    value: np.ndarray


class Sweep(NamedTuple):
    direction: int
    """1 is forwards in time, and -1 backwards."""
    adjoint: bool
    until: np.ndarray
    """The last step at which each column's fields are read."""
    tape: np.ndarray
    """Empty if no gradient is wanted."""


class Work(NamedTuple):
    fields: np.ndarray
    amounts: np.ndarray
    """Only the adjoint sweep keeps them."""
    sources: np.ndarray
    """A block's s or σ."""
    added: np.ndarray
    """What a stretch adds to a block's amounts."""
    outer: np.ndarray
    """A stretch's gradient in H."""
    alive: np.ndarray
    lists: np.ndarray
    """(LISTS, room)"""


class Sums(NamedTuple):
    """What an adjoint sweep adds to. `likelihood.sites.coefficients` turns them into the gradient."""

    response: np.ndarray
    """The gradient in W; empty if that is not wanted."""
    strength: np.ndarray
    """The products of the two sweeps' sources, for each of `Steps.modes`."""
    homing: np.ndarray
    """Likewise of their flows home, by stretch."""
    decay: np.ndarray
    """(stretches, nodes): the gradient in exp(-u_i)."""
    resolvent: np.ndarray
    """(stretches, COMPLEX, nodes): the gradient in 1 / (ζ_r + u_i), over c_r."""


@inner_kernel
def _add_scaled(out: np.ndarray, start: int, factor: float, values: np.ndarray, offset: int, size: int) -> None:
    for o in range(0, size, LANES):
        add(out, start + o, lanes(values, offset + o) * factor)


@inner_kernel
def _add_constant(out: np.ndarray, start: int, value: float, size: int) -> None:
    for o in range(start, start + size, LANES):
        add(out, o, like(lanes(out, o), value))


@inner_kernel
def _release(
    response: np.ndarray,
    offsets: Offsets,
    row: int,
    column: int,
    adjoint: bool,
    inlets: Taps,
    outlets: Taps,
    work: Work,
    by_response: np.ndarray,
) -> None:
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    state = column * size
    for tap in range(at(outlets.first, row), at(outlets.first, row + 1)):
        mode = at(outlets.slot, tap)
        if not adjoint:
            outlets.value[tap] = sum_of(work.fields, state + mode * nodes, nodes)
        elif len(by_response):
            _add_scaled(by_response, mode * size, scalar(outlets.value, tap), work.amounts, state, size)
    for tap in range(at(inlets.first, row), at(inlets.first, row + 1)):
        mode = at(inlets.slot, tap)
        _add_scaled(work.fields, state, scalar(inlets.value, tap), response, mode * size, size)
        if adjoint:
            _add_constant(work.amounts, state + mode * nodes, scalar(inlets.value, tap), nodes)


@inner_kernel
def _search(
    response: np.ndarray,
    offsets: Offsets,
    steps: Steps,
    thinning: np.ndarray,
    step: int,
    block: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    inlets: Taps,
    outlets: Taps,
    work: Work,
    sums: Sums,
) -> None:
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    first = at(steps.first, step)
    count = at(steps.first, step + 1) - first
    sources = work.sources
    states = work.lists[0]
    rows = work.lists[1]
    searched = work.lists[2]

    # The sources s = -p k y, and the catches.
    for i in range(len(block)):
        column = at(block, i)
        row = at(columns.row, column) + step
        taped = at(columns.tape, column) + at(steps.tape_start, step)
        for k in range(count):
            sources[i * count + k] = sum_of(work.fields, column * size + at(steps.modes, first + k) * nodes, nodes)
        for tap in range(at(inlets.first, row), at(inlets.first, row + 1)):
            sources[i * count + at(inlets.slot, tap)] += scalar(inlets.value, tap)
        for k in range(count):
            source = -scalar(thinning, first + k) * scalar(sources, i * count + k)
            sources[i * count + k] = source
            if sweep.adjoint:
                sums.strength[first + k] += source * scalar(sweep.tape, taped + k)
            elif len(sweep.tape):
                sweep.tape[taped + k] = source
        if not sweep.adjoint:
            for tap in range(at(outlets.first, row), at(outlets.first, row + 1)):
                outlets.value[tap] = scalar(sources, i * count + at(outlets.slot, tap))

    # The gradient in W is the outer product of the primal sources and the adjoint amounts.
    if sweep.adjoint and len(sums.response):
        begun = 0
        for column in block:
            if step != at(columns.first if sweep.direction > 0 else columns.last, column):
                states[begun] = column * size
                rows[begun] = at(columns.tape, column) + at(steps.tape_start, step)
                begun += 1
        for k in range(count):
            searched[k] = at(steps.modes, first + k) * size
        if begun:
            add_product(
                sums.response, searched[:count], sweep.tape, offsets.doubles, rows, work.amounts, states[:begun], size
            )

    # α += s, and β += W s.
    going_on = 0
    for k in range(count):
        searched[k] = at(steps.modes, first + k) * nodes
    for i in range(len(block)):
        column = at(block, i)
        for k in range(count if sweep.adjoint else 0):
            _add_constant(work.amounts, column * size + at(searched, k), scalar(sources, i * count + k), nodes)
        if step != at(sweep.until, column):
            states[going_on] = column * size
            rows[going_on] = i * count
            going_on += 1
    for mode in range(len(offsets.fields) if going_on else 0):
        fields = work.fields[mode * nodes :]
        row_of_w = response[mode * size :]
        add_product(fields, states[:going_on], sources, rows, offsets.doubles, row_of_w, searched[:count], nodes)


@inner_kernel
def _decay(
    decay: np.ndarray, size: int, state: int, taped: int, sweep: Sweep, work: Work, by_decay: np.ndarray
) -> None:
    """Multiply one column's state by exp(-u_i). The tape takes its fields from before that."""
    for node in range(0, len(decay), LANES):
        factor = lanes(decay, node)
        products = like(factor, 0.0)
        for o in range(node, size, len(decay)):
            field = lanes(work.fields, state + o)
            store(work.fields, state + o, field * factor)
            if sweep.adjoint:
                amount = lanes(work.amounts, state + o)
                store(work.amounts, state + o, amount * factor)
                products = products + amount * lanes(sweep.tape, taped + o)
            elif len(sweep.tape):
                store(sweep.tape, taped + o, field)
        if sweep.adjoint:
            add(by_decay, node, products)


@inner_kernel
def _ends_of(home: int, direction: int, ends: Ends) -> tuple[int, int]:
    """The end that homing reads, and the one where it puts its source."""
    whole = len(ends.row) - 1
    return (whole, home) if direction > 0 else (home, whole)


@inner_kernel
def _list_modes(modes: np.ndarray, ends: Ends, end: int, start: int, nodes: int, out: np.ndarray) -> None:
    """The offsets, in a field that begins at `start`, of the open modes and then of an end's."""
    for k in range(len(modes)):
        out[k] = start + at(modes, k) * nodes
    for p in range(ends.row.shape[1]):
        out[len(modes) + p] = start + at(ends.border, ends.row[end, p]) * nodes


@inner_kernel
def _find_sinks(
    offsets: Offsets,
    steps: Steps,
    ends: Ends,
    coefficients: Coefficients,
    step: int,
    block: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    inlets: Taps,
    outlets: Taps,
    work: Work,
) -> None:
    """Leave a block's σ in `work.sources`, and the offsets of the fields that gave them in the first list."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    modes = steps.modes[at(steps.first, step) : at(steps.first, step + 1)]
    count = len(modes) + ends.row.shape[1]
    kind = at(coefficients.kind, step // PHASES)
    read = work.lists[0]
    for i in range(len(block)):
        origin, _ = _ends_of(at(columns.home, at(block, i)), sweep.direction, ends)
        _list_modes(modes, ends, origin, at(block, i) * size, nodes, read[i * count :])
    rows = offsets.complexes[: len(block) * count]
    resolvent = coefficients.resolvent[kind]
    clear(work.sources, len(rows) * COMPLEX)
    add_product(work.sources, rows, work.fields, read, offsets.doubles, resolvent, offsets.complexes[:nodes], COMPLEX)

    factor = coefficients.factors[at(coefficients.factor_start, kind) :]
    for i in range(len(block)):
        column = at(block, i)
        row = at(columns.row, column) + step
        values = work.sources[i * count * COMPLEX :]
        for tap in range(at(inlets.first, row), at(inlets.first, row + 1)):
            slot = at(inlets.slot, tap)
            put(values, slot, plus_scaled(get(values, slot), get(steps.poles, np.int64(1)), scalar(inlets.value, tap)))
        origin, target = _ends_of(at(columns.home, column), sweep.direction, ends)
        solve(factor, len(modes), ends, origin, target, scalar(coefficients.homing, step // PHASES), values)
        if sweep.adjoint:
            continue
        for tap in range(at(outlets.first, row), at(outlets.first, row + 1)):
            outlets.value[tap] = real_sum(get(values, at(outlets.slot, tap)), get(steps.poles, np.int64(2)))
        if len(sweep.tape):
            taped = sweep.tape[at(columns.tape, column) + at(steps.tape_start, step) + size :]
            for k in range(count):
                put(taped, k, get(values, k))


@inner_kernel
def _differentiate_sinks(
    offsets: Offsets,
    steps: Steps,
    ends: Ends,
    residues: np.ndarray,
    step: int,
    block: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    work: Work,
    sums: Sums,
) -> None:
    """Add what a block's σ, primal and adjoint, give to the gradient. It follows `_find_sinks`."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    first = at(steps.first, step)
    modes = steps.modes[first : at(steps.first, step + 1)]
    count = len(modes) + ends.row.shape[1]
    read = work.lists[0][: len(block) * count]
    taped_fields = work.lists[1][: len(read)]
    taped_sources = work.lists[2]
    residue = get(steps.poles, np.int64(0))
    for i in range(len(block)):
        taped = at(columns.tape, at(block, i)) + at(steps.tape_start, step)
        origin, target = _ends_of(at(columns.home, at(block, i)), sweep.direction, ends)
        _list_modes(modes, ends, target, taped, nodes, taped_fields[i * count :])
        adjoint = work.sources[i * count * COMPLEX :]
        primal = sweep.tape[taped + size :]
        add_outer(work.outer, len(modes), ends, origin, target, adjoint, primal)
        for k in range(count):
            taped_sources[i * count + k] = taped + size + k * COMPLEX
            product = real_sum(residue, times(get(adjoint, k), get(primal, k)))
            if k < len(modes):
                sums.strength[first + k] += product
            elif k == len(modes):
                sums.homing[step // PHASES] += product / (ends.amount[origin, 0] * ends.amount[target, 0])

    # The resolvent stands between each sweep's sources and the other's fields.
    out = sums.resolvent[step // PHASES]
    by_pole = offsets.modes[:COMPLEX]
    add_product(out, by_pole, sweep.tape, offsets.doubles, taped_sources, work.fields, read, nodes)
    add_product(out, by_pole, work.sources, offsets.doubles, offsets.complexes, sweep.tape, taped_fields, nodes)
    if not len(sums.response):
        return

    # The gradient in W is the outer product of what the primal sweep added and the adjoint amounts.
    clear(work.added, len(read) * nodes)
    add_product(
        work.added, offsets.modes[: len(read)], sweep.tape, taped_sources, offsets.doubles, residues, by_pole, nodes
    )
    every_mode = offsets.modes[: len(offsets.fields)]
    states = work.lists[1]
    rows = work.lists[2]
    rows_of_w = work.lists[3]
    begun = 0
    for i in range(len(block)):
        column = at(block, i)
        if step == at(columns.first if sweep.direction > 0 else columns.last, column):
            continue
        states[begun] = column * size
        rows[begun] = i * count * nodes
        begun += 1
        origin, _ = _ends_of(at(columns.home, column), sweep.direction, ends)
        _list_modes(modes, ends, origin, np.int64(0), size, rows_of_w)
        if count > len(modes):
            add_lanewise_product(
                sums.response,
                rows_of_w[len(modes) : count],
                work.added,
                offsets.modes[len(modes) :],
                rows[begun - 1 :],
                work.amounts,
                every_mode,
                states[begun - 1 : begun],
                nodes,
            )
    if begun and len(modes):
        opened = rows_of_w[: len(modes)]
        add_lanewise_product(
            sums.response, opened, work.added, offsets.modes, rows, work.amounts, every_mode, states[:begun], nodes
        )


@inner_kernel
def _add_sinks(
    response: np.ndarray,
    offsets: Offsets,
    modes: np.ndarray,
    ends: Ends,
    residues: np.ndarray,
    step: int,
    block: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    work: Work,
) -> None:
    """Add a block's σ to its decayed amounts and fields."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    count = len(modes) + ends.row.shape[1]
    every_mode = offsets.modes[: len(offsets.fields)]
    states = work.lists[0]
    rows = work.lists[1]
    written = work.lists[2]
    going_on = 0
    for i in range(len(block)):
        column = at(block, i)
        goes_on = step != at(sweep.until, column)
        if not (goes_on or sweep.adjoint):
            continue
        added = work.added[i * count * nodes :]
        sources = work.sources[i * count * COMPLEX :]
        clear(added, count * nodes)
        by_pole = offsets.modes[:COMPLEX]
        add_product(added, offsets.modes[:count], sources, offsets.complexes, offsets.doubles, residues, by_pole, nodes)
        _, target = _ends_of(at(columns.home, column), sweep.direction, ends)
        _list_modes(modes, ends, target, np.int64(0), nodes, written)
        for k in range(count if sweep.adjoint else 0):
            _add_scaled(work.amounts, column * size + at(written, k), np.float64(1), added, k * nodes, nodes)
        if not goes_on:
            continue
        states[going_on] = column * size
        rows[going_on] = i * count * nodes
        going_on += 1
        for k in range(len(modes), count):
            # W is symmetric, and its rows are quicker to read than its columns.
            row_of_w = response[at(written, k) // nodes * size :]
            state = states[going_on - 1 : going_on]
            only = offsets.doubles[:1]
            add_lanewise_product(work.fields, state, added[k * nodes :], only, only, row_of_w, every_mode, only, nodes)
    if going_on and len(modes):
        opened = written[: len(modes)]
        add_lanewise_product(
            work.fields, states[:going_on], work.added, rows, offsets.modes, response, offsets.fields, opened, nodes
        )


@lean_kernel
def run_sweep(
    response: np.ndarray,
    offsets: Offsets,
    steps: Steps,
    ends: Ends,
    coefficients: Coefficients,
    columns: Columns,
    sweep: Sweep,
    inlets: Taps,
    outlets: Taps,
    work: Work,
    sums: Sums,
) -> None:
    """Take some columns of one group through their steps, and fill in the values of the `outlets`.

    An adjoint sweep adds to the `sums` instead. Its outlets are the primal sweep's inlets, which it only reads.
    """
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    total_steps = len(steps.first) - 1
    for turn in range(total_steps):
        step = turn if sweep.direction > 0 else total_steps - 1 - turn
        alive = 0
        for column in range(len(columns.first)):
            if at(columns.first, column) <= step <= at(columns.last, column):
                work.alive[alive] = column
                alive += 1
        if not alive:
            continue

        phase = step % PHASES
        modes = steps.modes[at(steps.first, step) : at(steps.first, step + 1)]
        kind = at(coefficients.kind, step // PHASES)
        has_sinks = phase == STRETCH and len(modes) + len(ends.border) > 0
        entries = work.lists[LISTS - 1]
        if has_sinks and sweep.adjoint:
            entries = entries[: list_entries(modes, ends, offsets, entries)]
            clear(work.outer, len(entries) * COMPLEX)
        residues = coefficients.residues[kind]

        for begin in range(0, alive, BLOCK):
            block = work.alive[begin : min(begin + BLOCK, alive)]
            for column in block:
                if step == at(columns.first if sweep.direction > 0 else columns.last, column):
                    clear(work.fields[column * size :], size)
                    clear(work.amounts[column * size :], size * sweep.adjoint)
                if phase == RELEASE:
                    row = at(columns.row, column) + step
                    _release(response, offsets, row, column, sweep.adjoint, inlets, outlets, work, sums.response)
            if phase == SEARCH and len(modes):
                thinning = coefficients.strength
                _search(response, offsets, steps, thinning, step, block, columns, sweep, inlets, outlets, work, sums)
            if has_sinks:
                _find_sinks(offsets, steps, ends, coefficients, step, block, columns, sweep, inlets, outlets, work)
            if has_sinks and sweep.adjoint:
                _differentiate_sinks(offsets, steps, ends, residues, step, block, columns, sweep, work, sums)
            for i in range(len(block) if phase == STRETCH else 0):
                column = at(block, i)
                taped = at(columns.tape, column) + at(steps.tape_start, step)
                _decay(coefficients.decay[kind], size, column * size, taped, sweep, work, sums.decay[step // PHASES])
            if has_sinks:
                _add_sinks(response, offsets, modes, ends, residues, step, block, columns, sweep, work)

        # H = Σ_i W_i / (ζ_r + u_i), so its gradient goes on to both.
        if has_sinks and sweep.adjoint:
            by_pole = offsets.modes[:COMPLEX]
            out = sums.resolvent[step // PHASES]
            add_product(out, by_pole, work.outer, offsets.doubles, offsets.complexes, response, entries, nodes)
            if len(sums.response):
                add_product(
                    sums.response, entries, work.outer, offsets.complexes, offsets.doubles, residues, by_pole, nodes
                )
