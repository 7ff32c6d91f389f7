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

import numpy as np

from fem_diffusion.kernels.between_arrays import (
    PHASES,
    RELEASE,
    SEARCH,
    Coefficients,
    Columns,
    Steps,
    Sums,
    Sweep,
    Taps,
    Work,
    start_of,
)
from fem_diffusion.kernels.between_searches import add_thinning, differentiate_thinning, find_thinning
from fem_diffusion.kernels.between_stretches import decay, with_sinks
from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.dense import add_constant, add_scaled, clear, sum_of
from fem_diffusion.kernels.sinks import Ends, Offsets
from fem_diffusion.kernels.vectors import at, scalar


@inner_kernel
def _release(
    response: np.ndarray,
    offsets: Offsets,
    row: int,
    column: int,
    adjoint: bool,
    inputs: Taps,
    readouts: Taps,
    work: Work,
    by_response: np.ndarray,
) -> None:
    nodes = at(offsets.modes, 1)
    size = len(offsets.fields) * nodes
    state = column * size
    for tap in range(at(readouts.first, row), at(readouts.first, row + 1)):
        mode = at(readouts.slot, tap)
        if not adjoint:
            readouts.value[tap] = sum_of(work.fields, state + mode * nodes, nodes)
        elif len(by_response):
            add_scaled(by_response, mode * size, scalar(readouts.value, tap), work.amounts, state, size)
    for tap in range(at(inputs.first, row), at(inputs.first, row + 1)):
        mode = at(inputs.slot, tap)
        add_scaled(work.fields, state, scalar(inputs.value, tap), response, mode * size, size)
        if adjoint:
            add_constant(work.amounts, state + mode * nodes, scalar(inputs.value, tap), nodes)


@lean_kernel
def run_sweep(
    response: np.ndarray,
    offsets: Offsets,
    steps: Steps,
    ends: Ends | None,
    coefficients: Coefficients,
    columns: Columns,
    sweep: Sweep,
    inputs: Taps,
    readouts: Taps,
    work: Work,
    sums: Sums,
) -> None:
    """Take some columns through their steps, and fill in the values of the `readouts`.

    An adjoint sweep adds to the `sums` instead. Its readouts are the primal sweep's inputs, which it only reads.
    Without traps and homing, `ends` is None, so that Numba does not spend time on compiling them.
    """
    size = len(offsets.fields) * at(offsets.modes, 1)
    total_steps = len(steps.first) - 1
    for turn in range(total_steps):
        step = turn if sweep.direction > 0 else total_steps - 1 - turn
        count = 0
        for column in range(len(columns.first)):
            if at(columns.first, column) <= step <= at(columns.last, column):
                work.alive[count] = column
                count += 1
            if step == start_of(columns, sweep, column):
                clear(work.fields[column * size :], size)
                clear(work.amounts[column * size :], size * sweep.adjoint)
        alive = work.alive[:count]
        acts = at(steps.first, step + 1) > at(steps.first, step)

        if step % PHASES == RELEASE:
            for column in alive:
                row = at(columns.row, column) + step
                _release(response, offsets, row, column, sweep.adjoint, inputs, readouts, work, sums.response)
        elif step % PHASES == SEARCH:
            if acts and count:
                thinning = coefficients.strength
                find_thinning(offsets, steps, thinning, step, alive, columns, sweep, inputs, readouts, work, sums)
                if sweep.adjoint and len(sums.response):
                    differentiate_thinning(offsets, steps, step, alive, columns, sweep, inputs, work, sums.response)
                add_thinning(response, offsets, steps, step, alive, columns, sweep, readouts, work)
        elif ends is not None and count and (acts or len(ends.border)):
            taps = (inputs, readouts)
            with_sinks(response, offsets, steps, ends, coefficients, step, alive, columns, sweep, taps, work, sums)
        else:
            decay(offsets, steps, coefficients, step, alive, columns, sweep, work, sums)
