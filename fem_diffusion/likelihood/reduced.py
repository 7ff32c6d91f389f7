"""Sweeps on a small basis, with dense matrices and exact exponentials."""

from functools import cache, partial

import numpy as np
from scipy.linalg import LinAlgError, eigh

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.batched import Adjoint, Reverse, Runner
from fem_diffusion.likelihood.full import kinds_of
from fem_diffusion.likelihood.sweeps import Sweep


class ReducedSolver:
    """The Galerkin projection of a space onto the columns of `basis`."""

    width: int | None = None

    def __init__(self, space: Space, basis: np.ndarray) -> None:
        def project(mass: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
            nodes = np.unique(space.rows.node[(mass + stiffness)[space.rows.piece] > 0])
            product = basis[nodes].T @ (space.matrix(mass, stiffness)[nodes] @ basis)
            return np.asarray((product + product.T) / 2)

        habitats = np.eye(len(space.landscape.habitats))[:, space.pieces.habitat]
        self.loads = space.loads @ basis
        self.piece_mass = np.array([project(one, 0 * one) for one in np.eye(habitats.shape[1])])
        self.mass = np.tensordot(habitats, self.piece_mass, 1)
        self.stiffness = np.array([project(0 * one, one) for one in habitats])

    def runner(self, weights: np.ndarray) -> Runner:
        return _Moves(self, weights).run


class _Moves:
    """The eigenvectors of a set of moves. Those that differ only in length share theirs."""

    def __init__(self, solver: ReducedSolver, weights: np.ndarray) -> None:
        self.solver = solver
        length = weights[:, :, 2].sum(axis=1)
        unit = weights / np.column_stack([np.ones_like(length), length, length])[:, None]
        first, shape = kinds_of(unit)
        self.vectors, rates = [], []
        for k, dying, spreading in unit[first].transpose(0, 2, 1):
            A = np.tensordot(dying, solver.mass, 1) + np.tensordot(spreading, solver.stiffness, 1)
            try:
                values, vectors = eigh(A, np.tensordot(k, solver.mass, 1), check_finite=False)
            except LinAlgError:  # absurd parameters: the caller sees NaN
                values, vectors = np.full(len(A), np.nan), np.full(A.shape, np.nan)
            rates.append(np.maximum(values, 0))
            self.vectors.append(vectors)
        first, self.kind = kinds_of(weights)
        self.shape = shape[first]
        self.rates = [rates[shape[move]] * length[move] for move in first]
        self.steps = [
            self.vectors[i] * np.exp(-rate) @ self.vectors[i].T for i, rate in zip(self.shape, self.rates, strict=True)
        ]
        self.modal = cache(partial(_modal, solver, self.vectors))

    def run(self, sweep: Sweep, carry: np.ndarray, inject: np.ndarray, record: bool) -> tuple[np.ndarray, Reverse]:
        solver, kinds, keep = self.solver, self.kind[sweep.moves], sweep.keep[:, None]
        thin = np.tensordot(carry, solver.piece_mass, 1)
        f = solver.loads.T @ inject
        w = np.zeros((len(f) + 1, *f.shape[1:]))
        for s, kind in enumerate(kinds):
            f[s] += thin[s] @ (w[s] * keep[s])
            np.matmul(self.steps[kind], f[s], out=w[s + 1])

        def reverse(seeds: np.ndarray) -> Adjoint:
            g, h = solver.loads.T @ seeds, np.empty_like(f)
            for s in reversed(range(len(kinds))):
                np.matmul(self.steps[kinds[s]], g[s], out=h[s])
                if s:
                    g[s - 1] += thin[s] @ (h[s] * keep[s])
            on_carry = np.tensordot((h * keep) @ w[:-1].transpose(0, 2, 1), solver.piece_mass, ((1, 2), (1, 2)))
            on_weights = np.empty((len(kinds), len(solver.mass), 3))
            for kind in np.unique(kinds):
                on_weights[kinds == kind] = self._weight_slopes(kind, f[kinds == kind], g[kinds == kind])
            return Adjoint(solver.loads @ h, on_carry, on_weights)

        return solver.loads @ w[1:], reverse

    def _weight_slopes(self, kind: int, f: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The derivatives of gᵀ exp(-M⁻¹A) M⁻¹ f in the weights, from divided differences of the exponential."""
        vectors, rate = self.vectors[self.shape[kind]], self.rates[kind]
        decay, apart = np.exp(-rate), np.abs(rate[:, None] - rate) + 1e-300
        by_A = np.maximum.outer(decay, decay) * np.expm1(-apart) / apart
        by_M = -np.minimum.outer(decay, decay) - np.minimum.outer(rate, rate) * by_A
        mass, stiffness = self.modal(self.shape[kind])
        pairs = (vectors.T @ g) @ (vectors.T @ f).transpose(0, 2, 1)
        return np.tensordot(pairs, np.stack([mass * by_M, mass * by_A, stiffness * by_A], axis=1), ((1, 2), (2, 3)))


def _modal(solver: ReducedSolver, vectors: list[np.ndarray], shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Each habitat's mass and stiffness in one set of eigenvectors."""
    return vectors[shape].T @ solver.mass @ vectors[shape], vectors[shape].T @ solver.stiffness @ vectors[shape]
