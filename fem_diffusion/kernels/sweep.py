"""Eight columns taken through many steps in one call, so that threads do not wait for Python's lock in between."""

from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.homing import homing_gradient, solve_with_homing
from fem_diffusion.kernels.ldl import load
from fem_diffusion.kernels.products import error_indicators, moments, moments_adjoint, weight_gradient
from fem_diffusion.kernels.vectors import HALF, IMAG, LANES, POLES, at, lanes, like, store, total

SHIFTS, RESIDUES, INVERSE_SHIFTS, MEAN_RESIDUES = range(4)
"""The rows of the poles' constants."""


class Matrices(NamedTuple):
    """All that the kernels know of the finite-element space."""

    rows: tuple[np.ndarray, ...]
    drift: np.ndarray
    pattern: tuple[np.ndarray, ...]
    parts: tuple[np.ndarray, ...]
    """The moments of each part of a place, as compressed rows."""
    releases: tuple[np.ndarray, ...]
    """Likewise of a release in each whole place."""


class Steps(NamedTuple):
    """What happens in each step of a sweep."""

    poles: np.ndarray
    transposed: bool
    carry: np.ndarray
    """(steps, pieces): what turns w after the step before into the density before this one."""
    keep: np.ndarray
    """(steps, lanes): 1 where the lane carries on from the step before."""
    home: np.ndarray
    """(steps, lanes): the place to which the lane's animals fly back, if they do."""
    weights: np.ndarray


class Contacts(NamedTuple):
    """Where lanes meet parts of places. Animals go in through one set of these, and are read through another."""

    first: np.ndarray
    """The first of each step."""
    lane: np.ndarray
    part: np.ndarray
    mean: np.ndarray
    """Whether it concerns the mean over the step, and not its end."""


class Factors(NamedTuple):
    """Those of each kind of step."""

    triangular: np.ndarray
    homing: np.ndarray
    """The u of `kernels.homing`."""


class State(NamedTuple):
    """Step s leads from `w[s]` to `w[s + 1]`, and leaves its poles' solutions in `x[s]`.

    Where either array is too short, its last place serves.
    """

    w: np.ndarray
    x: np.ndarray
    f: np.ndarray
    flights: np.ndarray


class Adjoint(NamedTuple):
    """The adjoint's own state, and the gradient that it gathers."""

    y: np.ndarray
    """Its poles' solutions."""
    by_f: np.ndarray
    by_w: np.ndarray
    """It starts as zeros."""
    by_lane: np.ndarray
    """(pieces, 3, LANES) zeros, for work."""
    by_amount: np.ndarray
    by_carry: np.ndarray
    by_weight: np.ndarray
    indicators: np.ndarray
    """Of the error, by unknown; empty if they are not wanted."""


@inner_kernel
def _inject(
    parts: tuple[np.ndarray, ...], poles: np.ndarray, sources: Contacts, amounts: np.ndarray, s: int, x: np.ndarray
) -> None:
    start, node, value = parts
    for t in range(sources.first[s], sources.first[s + 1]):
        part = sources.part[t]
        for block in range(len(x)):
            for p in range(POLES):
                slot = p * LANES + sources.lane[t]
                real = amounts[t]
                imaginary = 0.0
                if sources.mean[t]:
                    real = amounts[t] * poles[INVERSE_SHIFTS, block, p]
                    imaginary = amounts[t] * poles[INVERSE_SHIFTS, block, IMAG + p]
                for e in range(at(start, part), at(start, part + 1)):
                    x[block, at(node, e), slot] += real * value[e]
                    x[block, at(node, e), HALF + slot] += imaginary * value[e]


@inner_kernel
def _read(
    parts: tuple[np.ndarray, ...],
    poles: np.ndarray,
    readouts: Contacts,
    s: int,
    x: np.ndarray,
    w: np.ndarray,
    out: np.ndarray,
) -> None:
    start, node, value = parts
    for t in range(readouts.first[s], readouts.first[s + 1]):
        part = readouts.part[t]
        lane = readouts.lane[t]
        reading = 0.0
        for e in range(at(start, part), at(start, part + 1)):
            if not readouts.mean[t]:
                reading += value[e] * w[at(node, e), lane]
                continue
            for block in range(len(x)):
                for p in range(POLES):
                    real = poles[MEAN_RESIDUES, block, p] * x[block, at(node, e), p * LANES + lane]
                    imaginary = poles[MEAN_RESIDUES, block, IMAG + p] * x[block, at(node, e), HALF + p * LANES + lane]
                    reading += value[e] * (real - imaginary)
        out[t] = reading


@inner_kernel
def _solve(
    matrices: Matrices,
    steps: Steps,
    s: int,
    factors: Factors,
    kind: int,
    transposed: bool,
    flights: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
) -> None:
    solve_with_homing(
        matrices.pattern,
        factors.triangular[kind],
        factors.homing[kind],
        steps.poles[RESIDUES],
        transposed,
        matrices.releases,
        steps.home[s],
        flights,
        x,
        w,
    )


@inner_kernel
def _step(
    matrices: Matrices,
    steps: Steps,
    s: int,
    factors: Factors,
    kind: int,
    sources: Contacts,
    amounts: np.ndarray,
    state: State,
) -> None:
    x = state.x[min(s, len(state.x) - 1)]
    before = state.w[min(s, len(state.w) - 1)]
    after = state.w[min(s + 1, len(state.w) - 1)]
    moments(matrices.rows, steps.carry[s], steps.keep[s], before, state.f)
    load(state.f, x, after)
    _inject(matrices.parts, steps.poles, sources, amounts, s, x)
    _solve(matrices, steps, s, factors, kind, steps.transposed, state.flights, x, after)


@lean_kernel
def advance(
    matrices: Matrices,
    steps: Steps,
    run: np.ndarray,
    factors: Factors,
    sources: Contacts,
    amounts: np.ndarray,
    readouts: Contacts,
    readings: np.ndarray,
    state: State,
) -> None:
    """Take some steps. A row of `run` has a step's number and its index into `factors`."""
    for i in range(len(run)):
        s = run[i, 0]
        _step(matrices, steps, s, factors, run[i, 1], sources, amounts, state)
        x = state.x[min(s, len(state.x) - 1)]
        after = state.w[min(s + 1, len(state.w) - 1)]
        _read(matrices.parts, steps.poles, readouts, s, x, after, readings)


@inner_kernel
def _gather(by_lane: np.ndarray, first: int, count: int, out: np.ndarray, column: int) -> None:
    """Sum `count` rows of each piece over the lanes, into `out` from this column on. Leave zeros behind."""
    for piece in range(len(by_lane)):
        for row in range(3):
            slot = (piece * 3 + row) * LANES
            if first <= row < first + count:
                out[piece, column + row - first] += total(lanes(by_lane, slot))
            store(by_lane, slot, like(lanes(by_lane, slot), 0.0))


@lean_kernel
def advance_adjoint(
    matrices: Matrices,
    steps: Steps,
    run: np.ndarray,
    factors: Factors,
    sources: Contacts,
    amounts: np.ndarray,
    readouts: Contacts,
    by_reading: np.ndarray,
    state: State,
    adjoint: Adjoint,
) -> None:
    """The adjoint of `advance`, which has kept every w. The steps of `run` descend."""
    rows = matrices.rows
    poles = steps.poles
    side = 1 if steps.transposed else 0
    # The two matrices of the drift stand in the places of M and S.
    drift_rows = (rows[0], rows[1], rows[2], rows[3], matrices.drift[side, 0], matrices.drift[side, 1], rows[6])
    y = adjoint.y
    by_lane = adjoint.by_lane
    for i in range(len(run)):
        s = run[i, 0]
        kind = run[i, 1]
        x = state.x[min(s, len(state.x) - 1)]
        if len(state.x) - 1 <= s < len(steps.keep) - 1:  # a later step took the place of its solutions
            _step(matrices, steps, s, factors, kind, sources, amounts, state)
        load(adjoint.by_w, y, adjoint.by_f)
        _inject(matrices.parts, poles, readouts, by_reading, s, y)
        _solve(matrices, steps, s, factors, kind, not steps.transposed, state.flights, y, adjoint.by_f)
        _read(matrices.parts, poles, sources, s, y, adjoint.by_f, adjoint.by_amount)
        moments_adjoint(
            rows, steps.carry[s], steps.keep[s], state.w[s], adjoint.by_f, adjoint.by_w, adjoint.by_carry[s]
        )
        if len(adjoint.indicators):
            error_indicators(
                rows, steps.weights[s], poles[SHIFTS], poles[RESIDUES], x, y, state.flights, adjoint.indicators
            )
            continue  # whoever asks for those has no use for the gradient
        for block in range(len(y)):
            shifts = poles[SHIFTS, block]
            residues = poles[RESIDUES, block]
            weight_gradient(rows, shifts, residues, x[block], y[block], by_lane)
            _gather(by_lane, 0, 3, adjoint.by_weight[s], 0)
            if factors.triangular.shape[2] > 1:
                weight_gradient(drift_rows, shifts, residues, x[block], y[block], by_lane)
                _gather(by_lane, 1, 2, adjoint.by_weight[s], 3)
            if factors.homing.shape[2] > 0:
                ahead = y[block] if steps.transposed else x[block]
                back = x[block] if steps.transposed else y[block]
                homing_gradient(rows, residues, matrices.releases, steps.home[s], state.flights, ahead, back, by_lane)
                _gather(by_lane, 0, 1, adjoint.by_weight[s], 5)
