"""The vector kernels against dense algebra. Run as a script, it checks the CPU that Numba is told to compile for."""

import json

import numpy as np
from grids import square_space
from scipy.linalg import eigh

from fem_diffusion.fem.fronts import Fronts
from fem_diffusion.fem.modes import mode_moments
from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.stepper import PRECISE, Step
from fem_diffusion.kernels import products
from fem_diffusion.kernels.compile import target_features
from fem_diffusion.kernels.vectors import HALF, LANES, POLES, ROW, aligned
from fem_diffusion.model.movement import Movement


def homing_error(space):
    """Of a step with drift and homing, forwards and transposed, against dense solves at the same poles."""
    rng = np.random.default_rng(1)
    movement = Movement(*np.array([[1, 0.3], [0, 0.4], [0.02, 0.3], [0.1, 0], [0, 0.2], [0.7, 0.7]]))
    weights = movement.weights(space.pieces.habitat)
    k, leaving, spreading, east, north, homing = weights.T
    mass = space.matrix(k).toarray()
    loss = (space.matrix(leaving, spreading) + space.drift_matrix(east, north)).toarray()
    home = space.site_release(0)
    loss -= np.outer(home, homing @ space.loads)
    f = rng.standard_normal((space.size, 3))
    step = Step(space, weights)
    found = []
    for transposed, matrix in ((False, loss), (True, loss.T)):
        exact = sum(c * np.linalg.solve(z * mass + matrix, f) for z, c in zip(*exponential(PRECISE), strict=True)).real
        found.append(np.abs(step(f, homes=home, transposed=transposed) - exact).max() / np.abs(exact).max())
    return max(found)


def errors():
    space, rng = square_space(6), np.random.default_rng(0)
    weights = Movement(*np.array([[1, 0.03], [0, 0.4], [0.02, 0.3], [0, 0], [0, 0], [0, 0]])).weights(
        space.pieces.habitat
    )
    M, A = space.matrix(weights[:, 0]).toarray(), space.matrix(weights[:, 1], weights[:, 2]).toarray()
    rates, vectors = eigh(A, M)
    f, step = rng.standard_normal((space.size, 11)), Step(space, weights, PRECISE)
    exact = vectors * np.exp(-rates) @ (vectors.T @ f)

    x, y = aligned(2, space.size, ROW)
    x[:], y[:] = rng.standard_normal((2, space.size, ROW))
    slopes = np.zeros((len(weights), 3, LANES))
    products.weight_gradient(tuple(space.rows), *step.poles[:2, 0], x, y, slopes)
    u, v = ((part[:, :HALF] + 1j * part[:, HALF:]).reshape(-1, POLES, LANES) for part in (x, y))
    residues, one = step.poles[1, 0, :POLES] + 1j * step.poles[1, 0, POLES : 2 * POLES], np.ones(len(weights))
    form = -np.einsum("p,ipl,ij,jpl->l", residues, v, space.matrix(0 * one, one).toarray(), u).real

    # The elimination of the landscape, and its reverse.
    fronts, shifts = Fronts(space, 4), np.array([0.5, -1, 2, -3, 1, 2, 3, 4.0])
    B, factor, seeds = mode_moments(space, 4).toarray(), np.empty(fronts.factor_size), rng.standard_normal((10, 8))
    by_habitat = weights[np.unique(space.pieces.habitat, return_index=True)[1], :3]
    solutions = np.array([np.linalg.solve(z * M + A, B) for z in shifts[:4] + 1j * shifts[4:]])
    H, response = np.moveaxis(B.T @ solutions, 0, 2), fronts.response(by_habitat, shifts, factor)[fronts.cells]
    east = space.matrix(0 * one, 1.0 * space.pieces.habitat).toarray()
    change = -np.moveaxis(solutions.transpose(0, 2, 1) @ east @ solutions, 0, 2)
    expected = np.sum((seeds[fronts.cells] * np.concatenate([change.real, change.imag], axis=2))[np.tril_indices(4)])
    return {
        "response": np.abs(response[:, :, :4] + 1j * response[:, :, 4:] - H).max() / np.abs(H).max(),
        "reverse": abs(fronts.gradient(by_habitat, shifts, factor, seeds, indicators=False)[0][1, 2] / expected - 1),
        "homing": homing_error(space),
        "step": np.abs(step(f) - exact).max() / np.abs(np.linalg.solve(M, f)).max(),
        "slopes": np.abs(slopes[:, 2].sum(axis=0) - form).max() / np.abs(form).max(),
        "features": target_features(),
    }


if __name__ == "__main__":
    print(json.dumps(errors()))
