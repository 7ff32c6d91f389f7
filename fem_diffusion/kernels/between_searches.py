"""The `SEARCH` step of `kernels.between`, for the columns that are alive."""

import numpy as np

from fem_diffusion.kernels.between_arrays import BLOCK, Columns, Steps, Sums, Sweep, Taps, Work, start_of
from fem_diffusion.kernels.compile import inner_kernel
from fem_diffusion.kernels.dense import add_constant, add_product, add_scaled, sum_of
from fem_diffusion.kernels.sinks import Offsets
from fem_diffusion.kernels.vectors import at, scalar


@inner_kernel
def find_thinning(
    offsets: Offsets,
    steps: Steps,
    strength: np.ndarray,
    step: int,
    alive: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    inputs: Taps,
    readouts: Taps,
    work: Work,
    sums: Sums,
) -> None:
    """Leave the columns' sources s = -p k y in `work.sources`, and read their catches."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    first = at(steps.first, step)
    count = at(steps.first, step + 1) - first
    sources = work.sources
    for i in range(len(alive)):
        column = at(alive, i)
        row = at(columns.row, column) + step
        taped = at(columns.tape, column) + at(steps.tape_start, step)
        own = at(columns.group, column) * len(steps.modes) + first
        for k in range(count):
            sources[i * count + k] = sum_of(work.fields, column * size + at(steps.modes, first + k) * nodes, nodes)
        for tap in range(at(inputs.first, row), at(inputs.first, row + 1)):
            sources[i * count + at(inputs.slot, tap)] += scalar(inputs.value, tap)
        for k in range(count):
            source = -scalar(strength, own + k) * scalar(sources, i * count + k)
            sources[i * count + k] = source
            if sweep.adjoint:
                sums.strength[own + k] += source * scalar(sweep.tape, taped + k)
            elif len(sweep.tape):
                sweep.tape[taped + k] = source
        if not sweep.adjoint:
            for tap in range(at(readouts.first, row), at(readouts.first, row + 1)):
                readouts.value[tap] = scalar(sources, i * count + at(readouts.slot, tap))


@inner_kernel
def _caught_last(steps: Steps, columns: Columns, catches: Taps, column: int, out: np.ndarray) -> int:
    """Write the modes on which a column is caught in its last step, and return their number."""
    last = at(columns.last, column)
    row = at(columns.row, column) + last
    begin = at(catches.first, row)
    count = at(catches.first, row + 1) - begin
    for k in range(count):
        out[k] = at(steps.modes, at(steps.first, last) + at(catches.slot, begin + k))
    return count


@inner_kernel
def differentiate_thinning(
    offsets: Offsets,
    steps: Steps,
    step: int,
    alive: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    inputs: Taps,
    work: Work,
    by_response: np.ndarray,
) -> None:
    """Add to the gradient in W the outer product of the primal sources and the adjoint amounts."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    modes = steps.modes[at(steps.first, step) : at(steps.first, step + 1)]
    states = work.lists[0]
    rows = work.lists[1]
    rows_of_w = work.lists[2][: len(modes)]
    for k in range(len(modes)):
        rows_of_w[k] = at(modes, k) * size
    begun = 0
    for column in alive:
        taped = at(columns.tape, column) + at(steps.tape_start, step)
        if step == at(columns.last_but_one, column):
            caught = work.lists[3]
            for mode in caught[: _caught_last(steps, columns, inputs, column, caught)]:
                amounts = column * size + mode * nodes
                for k in range(len(modes)):
                    entry = mode * size + at(modes, k) * nodes
                    add_scaled(by_response, entry, scalar(sweep.tape, taped + k), work.amounts, amounts, nodes)
        elif step != start_of(columns, sweep, column):
            states[begun] = column * size
            rows[begun] = taped
            begun += 1
    for begin in range(0, begun, BLOCK):
        block = states[begin : min(begin + BLOCK, begun)]
        add_product(by_response, rows_of_w, sweep.tape, offsets.doubles, rows[begin:], work.amounts, block, size)


@inner_kernel
def add_thinning(
    response: np.ndarray,
    offsets: Offsets,
    steps: Steps,
    step: int,
    alive: np.ndarray,
    columns: Columns,
    sweep: Sweep,
    readouts: Taps,
    work: Work,
) -> None:
    """Add the columns' sources to their state: α += s, and β += W s."""
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    modes = steps.modes[at(steps.first, step) : at(steps.first, step + 1)]
    states = work.lists[0]
    rows = work.lists[1]
    searched = work.lists[2][: len(modes)]
    for k in range(len(modes)):
        searched[k] = at(modes, k) * nodes
    going_on = 0
    for i in range(len(alive)):
        column = at(alive, i)
        state = column * size
        sources = work.sources[i * len(modes) :]
        for k in range(len(modes) if sweep.adjoint else 0):
            add_constant(work.amounts, state + at(searched, k), scalar(sources, k), nodes)
        if step == at(sweep.until, column):
            continue
        if sweep.adjoint and step == at(columns.last, column):  # the sources are only where the column was caught
            for k in range(len(modes)):
                if scalar(sources, k) != 0:
                    add_scaled(work.fields, state, scalar(sources, k), response, at(modes, k) * size, size)
        elif step == at(columns.last_but_one, column) and not sweep.adjoint:
            caught = work.lists[3]
            for mode in caught[: _caught_last(steps, columns, readouts, column, caught)]:
                for k in range(len(modes)):
                    entry = mode * size + at(searched, k)
                    add_scaled(work.fields, state + mode * nodes, scalar(sources, k), response, entry, nodes)
        else:
            states[going_on] = state
            rows[going_on] = i * len(modes)
            going_on += 1
    # Each row of W is read once, and stays in the cache while it serves all the columns.
    for mode in range(len(offsets.fields) if going_on else 0):
        fields = work.fields[mode * nodes :]
        row_of_w = response[mode * size :]
        add_product(fields, states[:going_on], work.sources, rows, offsets.doubles, row_of_w, searched, nodes)
