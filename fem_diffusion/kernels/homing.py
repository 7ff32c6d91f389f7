"""Solves with homing, which adds a term of rank one to each pole's matrix.

With K the matrix in which homing is a mere loss, e the moments of a release at home, and m·w the animals that take off,
the matrix is K - e mᵀ. Let u = K⁻ᵀ m, which is the same for every home. Then by Sherman and Morrison

    (K - e mᵀ)⁻¹ f = K⁻¹ (f + e (u·f) / (1 - u·e)),      (K - e mᵀ)⁻ᵀ f = y + u (e·y) / (1 - u·e),  y = K⁻ᵀ f.

So each lane may have its own home, and homing costs no further solve. `releases` holds each place's e, as compressed
rows; `home` is each lane's place; and `flights` is one row of a solution, with a number for each pole and lane.
"""

import numpy as np

from fem_diffusion.kernels.compile import inner_kernel, lean_kernel
from fem_diffusion.kernels.ldl import solve
from fem_diffusion.kernels.vectors import (
    AT_ONCE,
    ENTRY,
    HALF,
    IMAG,
    LANES,
    POLES,
    ROW,
    at,
    fold,
    lanes,
    like,
    number,
    poles,
    spread,
    store,
)


@inner_kernel
def _read_homes(releases: tuple[np.ndarray, ...], home: np.ndarray, x: np.ndarray, flights: np.ndarray) -> None:
    """flights = e·x"""
    start, node, value = releases
    for slot in range(ROW):
        place = home[slot % LANES]
        reading = 0.0
        for e in range(at(start, place), at(start, place + 1)):
            reading += value[e] * x[at(node, e), slot]
        flights[slot] = reading


@inner_kernel
def _land(releases: tuple[np.ndarray, ...], home: np.ndarray, flights: np.ndarray, x: np.ndarray) -> None:
    """x += e flights"""
    start, node, value = releases
    for slot in range(ROW):
        place = home[slot % LANES]
        for e in range(at(start, place), at(start, place + 1)):
            x[at(node, e), slot] += value[e] * flights[slot]


@inner_kernel
def _repeat(releases: tuple[np.ndarray, ...], home: np.ndarray, u: np.ndarray, flights: np.ndarray) -> None:
    """flights /= 1 - u·e, which counts the later flights of those that have flown once."""
    start, node, value = releases
    for lane in range(LANES):
        for p in range(POLES):
            real = 1.0
            imaginary = 0.0
            for e in range(at(start, home[lane]), at(start, home[lane] + 1)):
                real -= value[e] * u[at(node, e), p]
                imaginary -= value[e] * u[at(node, e), IMAG + p]
            slot = p * LANES + lane
            square = real * real + imaginary * imaginary
            quotient = (flights[slot] * real + flights[HALF + slot] * imaginary) / square
            flights[HALF + slot] = (flights[HALF + slot] * real - flights[slot] * imaginary) / square
            flights[slot] = quotient


@inner_kernel
def _take_off(u: np.ndarray, x: np.ndarray, flights: np.ndarray) -> None:
    """flights = u·x"""
    for p in range(0, POLES, AT_ONCE):
        real = imaginary = like(spread(u, 0), 0.0)
        for j in range(len(u)):
            ur = spread(u, j * ENTRY + p)
            ui = spread(u, j * ENTRY + p + IMAG)
            xr = poles(x, j * ROW + p * LANES)
            xi = poles(x, j * ROW + p * LANES + HALF)
            real = real + ur * xr - ui * xi
            imaginary = imaginary + ur * xi + ui * xr
        store(flights, p * LANES, real)
        store(flights, p * LANES + HALF, imaginary)


@inner_kernel
def _credit(u: np.ndarray, flights: np.ndarray, residues: np.ndarray, x: np.ndarray, w: np.ndarray) -> None:
    """x += u flights, and w gains its part of that."""
    for p in range(0, POLES, AT_ONCE):
        fr = poles(flights, p * LANES)
        fi = poles(flights, p * LANES + HALF)
        for j in range(len(u)):
            ur = spread(u, j * ENTRY + p)
            ui = spread(u, j * ENTRY + p + IMAG)
            real = ur * fr - ui * fi
            imaginary = ur * fi + ui * fr
            slot = j * ROW + p * LANES
            store(x, slot, poles(x, slot) + real)
            store(x, slot + HALF, poles(x, slot + HALF) + imaginary)
            gain = spread(residues, p) * real - spread(residues, p + IMAG) * imaginary
            store(w, j * LANES, lanes(w, j * LANES) + fold(gain))


@lean_kernel
def solve_with_homing(
    pattern: tuple[np.ndarray, ...],
    factors: np.ndarray,
    u: np.ndarray,
    residues: np.ndarray,
    transposed: bool,
    releases: tuple[np.ndarray, ...],
    home: np.ndarray,
    flights: np.ndarray,
    x: np.ndarray,
    w: np.ndarray,
) -> None:
    """As `ldl.solve`. `u` is (blocks of poles, unknowns, ENTRY); without homing it has no unknowns."""
    homing = u.shape[1] > 0
    if homing and not transposed:
        for block in range(len(x)):
            _take_off(u[block], x[block], flights)
            _repeat(releases, home, u[block], flights)
            _land(releases, home, flights, x[block])
    solve(pattern, factors, residues, transposed, x, w)
    if homing and transposed:
        for block in range(len(x)):
            _read_homes(releases, home, x[block], flights)
            _repeat(releases, home, u[block], flights)
            _credit(u[block], flights, residues[block], x[block], w)


@inner_kernel
def homing_gradient(
    rows: tuple[np.ndarray, ...],
    residues: np.ndarray,
    releases: tuple[np.ndarray, ...],
    home: np.ndarray,
    flights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Re Σ residue (e·y) ∫ x over each piece to `out[piece, 0, lane]`: the gradient in that piece's weight in m.

    `x` solves the forward problem and `y` the transposed one. `out` is (pieces, 3, LANES).
    """
    node_of, piece_of, _, _, _, _, load = rows
    _read_homes(releases, home, y, flights)
    for p in range(0, POLES, AT_ONCE):
        fr = poles(flights, p * LANES)
        fi = poles(flights, p * LANES + HALF)
        real = spread(residues, p) * fr - spread(residues, p + IMAG) * fi
        imaginary = spread(residues, p) * fi + spread(residues, p + IMAG) * fr
        for r in range(len(node_of)):
            own = at(node_of, r) * ROW + p * LANES
            slot = at(piece_of, r) * 3 * LANES
            product = real * poles(x, own) - imaginary * poles(x, own + HALF)
            store(out, slot, lanes(out, slot) + fold(product) * number(load, r))
