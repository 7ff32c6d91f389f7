"""A whole sweep in one call, so that threads do not wait for Python's lock between steps."""

import numpy as np

from fem_diffusion.kernels.compile import kernel
from fem_diffusion.kernels.ldl import solve
from fem_diffusion.kernels.products import integrate, moments


@kernel
def advance(
    rows: tuple[np.ndarray, ...],
    pattern: tuple[np.ndarray, ...],
    factors: np.ndarray,
    residues: np.ndarray,
    steps: tuple[np.ndarray, ...],
    work: tuple[np.ndarray, ...],
    integrals: np.ndarray,
) -> None:
    """`steps` holds each step's index into `factors`, and its carry, keep and inject. `work` is w, f and x."""
    kind, carry, keep, inject = steps
    w, f, x = work
    for s in range(len(kind)):
        moments(rows, carry[s], keep[s], inject[s], w, f)
        solve(pattern, factors[kind[s]], residues, f, x, w)
        integrate(rows, w, integrals[s])
