"""The vector kernels against dense algebra. Run as a script, it checks the CPU that Numba is told to compile for."""

import json

import numpy as np
from grids import square_space
from scipy.linalg import eigh

from fem_diffusion.fem.stepper import PRECISE, Step, step_weights
from fem_diffusion.kernels import products
from fem_diffusion.kernels.compile import target_features
from fem_diffusion.kernels.vectors import HALF, LANES, POLES, ROW, aligned


def errors():
    space, rng = square_space(6), np.random.default_rng(0)
    weights = step_weights(space, np.array([1.0, 0.03]), np.array([0.0, 0.4]), np.array([0.02, 0.3]))
    M, A = space.matrix(weights[:, 0]).toarray(), space.matrix(weights[:, 1], weights[:, 2]).toarray()
    rates, vectors = eigh(A, M)
    f, step = rng.standard_normal((space.size, 11)), Step(space, weights, PRECISE)
    exact = vectors * np.exp(-rates) @ (vectors.T @ f)

    x, y = aligned(2, space.size, ROW)
    x[:], y[:] = rng.standard_normal((2, space.size, ROW))
    slopes = np.zeros((len(weights), 3, LANES))
    products.weight_slopes(tuple(space.rows), step.shifts[0], step.residues[0], x, y, slopes)
    u, v = ((part[:, :HALF] + 1j * part[:, HALF:]).reshape(-1, POLES, LANES) for part in (x, y))
    residues, one = step.residues[0, :POLES] + 1j * step.residues[0, POLES : 2 * POLES], np.ones(len(weights))
    form = -np.einsum("p,ipl,ij,jpl->l", residues, v, space.matrix(0 * one, one).toarray(), u).real
    return {
        "step": np.abs(step(f) - exact).max() / np.abs(np.linalg.solve(M, f)).max(),
        "slopes": np.abs(slopes[:, 2].sum(axis=0) - form).max() / np.abs(form).max(),
        "features": target_features(),
    }


if __name__ == "__main__":
    print(json.dumps(errors()))
