"""The `STRETCH` step of `kernels.between`, for a block of columns: decay, open traps and homing."""

import numpy as np

from fem_diffusion.kernels.between_arrays import (
    BLOCK,
    LISTS,
    PHASES,
    Coefficients,
    Columns,
    Steps,
    Sums,
    Sweep,
    Taps,
    Work,
    start_of,
)
from fem_diffusion.kernels.compile import inner_kernel
from fem_diffusion.kernels.dense import (
    COMPLEX,
    add,
    add_lanewise_product,
    add_product,
    add_scaled,
    clear,
    get,
    plus_scaled,
    put,
    real_sum,
    times,
)
from fem_diffusion.kernels.sinks import (
    Ends,
    Offsets,
    add_outer,
    add_outer_of_ends,
    list_entries,
    solve_lower,
    solve_middle,
    solve_upper,
)
from fem_diffusion.kernels.vectors import LANES, at, lanes, like, scalar, store

_CACHED = 2400
"""Complex numbers, 300 kB of them, that stay in a core's own cache."""


@inner_kernel
def decay(
    offsets: Offsets,
    steps: Steps,
    coefficients: Coefficients,
    step: int,
    block: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    work: Work,
    sums: Sums,
) -> None:
    """Multiply some columns' state by exp(-u_i). The tape takes their fields from before that."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    stretches = len(steps.first) // PHASES
    for column in block:
        stretch = at(columns.group, column) * stretches + step // PHASES
        state = column * size
        taped = at(columns.tape, column) + at(steps.tape_start, step)
        for node in range(0, nodes, LANES):
            factor = lanes(coefficients.decay, at(coefficients.kind, stretch) * nodes + node)
            products = like(factor, 0.0)
            for o in range(node, size, nodes):
                field = lanes(work.fields, state + o)
                store(work.fields, state + o, field * factor)
                if sweep.adjoint:
                    amount = lanes(work.amounts, state + o)
                    store(work.amounts, state + o, amount * factor)
                    products = products + amount * lanes(sweep.tape, taped + o)
                elif len(sweep.tape):
                    store(sweep.tape, taped + o, field)
            if sweep.adjoint:
                add(sums.decay, stretch * nodes + node, products)


@inner_kernel
def _together(count: int) -> int:
    """How many columns, with `count` sources each, share one pass over a factor."""
    return max(_CACHED // count, 1)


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
    inputs: Taps,
    readouts: Taps,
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

    starts = work.lists[1][: len(block)]
    for i in range(len(block)):
        starts[i] = i * count
        row = at(columns.row, at(block, i)) + step
        for tap in range(at(inputs.first, row), at(inputs.first, row + 1)):
            slot = i * count + at(inputs.slot, tap)
            seeded = plus_scaled(get(work.sources, slot), get(steps.poles, np.int64(1)), scalar(inputs.value, tap))
            put(work.sources, slot, seeded)

    factor = coefficients.factors[at(coefficients.factor_start, kind) :]
    homing = scalar(coefficients.homing, step // PHASES)
    together = _together(count)
    for begin in range(0, len(block), together):
        solve_lower(factor, len(modes), work.sources, starts[begin : begin + together])
        for i in range(begin, min(begin + together, len(block))):
            origin, target = _ends_of(at(columns.home, at(block, i)), sweep.direction, ends)
            solve_middle(factor, len(modes), ends, origin, target, homing, work.sources[i * count * COMPLEX :])
        solve_upper(factor, len(modes), work.sources, starts[begin : begin + together])

    for i in range(0 if sweep.adjoint else len(block)):
        column = at(block, i)
        row = at(columns.row, column) + step
        values = work.sources[i * count * COMPLEX :]
        for tap in range(at(readouts.first, row), at(readouts.first, row + 1)):
            readouts.value[tap] = real_sum(get(values, at(readouts.slot, tap)), get(steps.poles, np.int64(2)))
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
    starts = work.lists[3][: len(block)]
    taped_starts = work.lists[4]
    residue = get(steps.poles, np.int64(0))
    for i in range(len(block)):
        taped = at(columns.tape, at(block, i)) + at(steps.tape_start, step)
        origin, target = _ends_of(at(columns.home, at(block, i)), sweep.direction, ends)
        _list_modes(modes, ends, target, taped, nodes, taped_fields[i * count :])
        adjoint = work.sources[i * count * COMPLEX :]
        primal = sweep.tape[taped + size :]
        starts[i] = i * count
        taped_starts[i] = taped + size
        add_outer_of_ends(work.outer, len(modes), ends, origin, target, adjoint, primal)
        for k in range(count):
            taped_sources[i * count + k] = taped + size + k * COMPLEX
            product = real_sum(residue, times(get(adjoint, k), get(primal, k)))
            if k < len(modes):
                sums.strength[first + k] += product
            elif k == len(modes):
                sums.homing[step // PHASES] += product / (ends.amount[origin, 0] * ends.amount[target, 0])
    together = max(_together(count) // 2, 1)
    for begin in range(0, len(block), together):
        own = starts[begin : begin + together]
        add_outer(work.outer, len(modes), work.sources, own, sweep.tape, taped_starts[begin:])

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
        if step == start_of(columns, sweep, column):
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
            add_scaled(work.amounts, column * size + at(written, k), np.float64(1), added, k * nodes, nodes)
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


@inner_kernel
def with_sinks(
    response: np.ndarray,
    offsets: Offsets,
    steps: Steps,
    ends: Ends,
    coefficients: Coefficients,
    step: int,
    alive: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    taps: tuple[Taps, Taps],
    work: Work,
    sums: Sums,
) -> None:
    """Take the columns that are `alive` through a stretch with open traps or homing."""
    inputs, readouts = taps
    modes = steps.modes[at(steps.first, step) : at(steps.first, step + 1)]
    residues = coefficients.residues[at(coefficients.kind, step // PHASES)]
    entries = work.lists[LISTS - 1]
    entries = entries[: list_entries(modes, ends, offsets, entries) if sweep.adjoint else 0]
    clear(work.outer, len(entries) * COMPLEX)

    for begin in range(0, len(alive), BLOCK):
        block = alive[begin : begin + BLOCK]
        _find_sinks(offsets, steps, ends, coefficients, step, block, columns, sweep, inputs, readouts, work)
        if sweep.adjoint:
            _differentiate_sinks(offsets, steps, ends, residues, step, block, columns, sweep, work, sums)
        decay(offsets, steps, coefficients, step, block, columns, sweep, work, sums)
        _add_sinks(response, offsets, modes, ends, residues, step, block, columns, sweep, work)

    # H = Σ_i W_i / (ζ_r + u_i), so the gradient in it goes on to both.
    if sweep.adjoint:
        nodes = at(offsets.modes, 1)
        by_pole = offsets.modes[:COMPLEX]
        by_resolvent = sums.resolvent[step // PHASES]
        add_product(by_resolvent, by_pole, work.outer, offsets.doubles, offsets.complexes, response, entries, nodes)
        wanted = entries[: len(entries) if len(sums.response) else 0]
        add_product(sums.response, wanted, work.outer, offsets.complexes, offsets.doubles, residues, by_pole, nodes)
