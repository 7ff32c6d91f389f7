"""Sweeps on the whole finite-element space."""

import threading
from collections.abc import Callable

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import QUICK, Step, factor_shape, pole_entries
from fem_diffusion.kernels import products
from fem_diffusion.kernels.sweep import advance
from fem_diffusion.kernels.vectors import LANES, POLES, ROW, aligned
from fem_diffusion.likelihood.batched import Adjoint, Reverse, Runner
from fem_diffusion.likelihood.sweeps import Sweep
from fem_diffusion.threads import thread_count, thread_map

FACTOR_BYTES = 1_200_000_000
"""Memory for factors. The kinds of step that do not fit are factored each time that they are taken."""
TAPE_BYTES = 400_000_000
"""Memory, over all threads, for the poles' solutions that a gradient needs. The rest are solved again."""

_scratch = threading.local()


def _workspace(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Arrays in memory that this thread reuses, since fresh pages cost as much as a solve."""
    ends = np.cumsum([0, *(np.prod(shape) for shape in shapes)])
    if len(getattr(_scratch, "memory", ())) < ends[-1]:
        _scratch.memory = None
        _scratch.memory = aligned(ends[-1])
    return [_scratch.memory[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def kinds_of(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first move of each kind, and each move's kind. Weights that differ only by rounding are of one kind."""
    mantissa, power = np.frexp(weights.reshape(len(weights), weights.shape[1] * 3))
    kinds: dict[bytes, int] = {}
    kind = np.array([kinds.setdefault(key.tobytes(), len(kinds)) for key in np.ldexp(mantissa.round(12), power)], int)
    return np.unique(kind, return_index=True)[1], kind


class FullSolver:
    """Sparse factors and solves. With `shares`, a gradient also measures how much rests on each unknown."""

    width: int | None = LANES

    def __init__(self, space: Space, pairs: int = QUICK, *, shares: bool = False) -> None:
        self.space, self.pairs, self.shares = space, pairs, shares
        self._factor_bytes = 8 * int(np.prod(factor_shape(space, pairs)))

    def runner(self, weights: np.ndarray) -> Runner:
        first, kind = kinds_of(weights)

        def factor(index: int, out: np.ndarray | None = None) -> Step:
            return Step(self.space, weights[first[index], self.space.pieces.habitat], self.pairs, out)

        common = np.argsort(-np.bincount(kind), kind="stable")[: max(1, FACTOR_BYTES // self._factor_bytes)]
        factors = np.empty((len(common), *factor_shape(self.space, self.pairs)))
        held = dict(zip(common, thread_map(lambda i: factor(common[i], factors[i]), range(len(common))), strict=True))

        def run(sweep: Sweep, carry: np.ndarray, inject: np.ndarray, record: bool) -> tuple[np.ndarray, Reverse | None]:
            if record or len(common) < len(first):
                return self._stepwise(
                    lambda move: held.get(kind[move]) or factor(kind[move]),
                    weights.shape[1],
                    sweep,
                    carry,
                    inject,
                    record,
                )
            return self._at_once(factors, (np.argsort(common)[kind[sweep.moves]], carry, sweep.keep, inject)), None

        return run

    def _at_once(self, factors: np.ndarray, steps: tuple[np.ndarray, ...]) -> np.ndarray:
        space, integrals = self.space, np.zeros(steps[-1].shape)
        w, f, x = _workspace((space.size, LANES), (space.size, LANES), (self.pairs // POLES, space.size, ROW))
        w[:] = 0
        residues = pole_entries(self.pairs)[1]
        advance(tuple(space.rows), tuple(space.pattern), factors, residues, steps, (w, f, x), integrals)
        return integrals

    def _stepwise(
        self,
        step_of: Callable[[int], Step],
        habitats: int,
        sweep: Sweep,
        carry: np.ndarray,
        inject: np.ndarray,
        record: bool,
    ) -> tuple[np.ndarray, Reverse]:
        rows, n, steps = tuple(self.space.rows), self.space.size, len(sweep.moves)
        parts = (self.pairs // POLES, n, ROW)
        taped = min(steps, TAPE_BYTES // (thread_count() * 8 * int(np.prod(parts)))) if record else 0
        w, (f, h), tape, (x, y) = _workspace(
            (steps + 1 if record else 1, n, LANES), (2, n, LANES), (taped, *parts), (2, *parts)
        )
        w[0] = 0
        integrals = np.zeros(inject.shape)
        for s, move in enumerate(sweep.moves):
            before, after = (w[s], w[s + 1]) if record else (w[0], w[0])
            products.moments(rows, carry[s], sweep.keep[s], inject[s], before, f)
            step_of(move).solve(f, tape[s] if s < taped else x, after)
            products.integrate(rows, after, integrals[s])

        def reverse(seeds: np.ndarray) -> Adjoint:
            on_inject, on_carry = np.zeros((2, *inject.shape))
            on_weights = np.zeros((steps, inject.shape[1], 3, LANES))
            shares = np.zeros(n) if self.shares else None
            h[:] = 0
            for s in reversed(range(steps)):
                step, later = step_of(sweep.moves[s]), min(s + 1, steps - 1)
                if s >= taped:  # w[s + 1] has served its purpose
                    products.moments(rows, carry[s], sweep.keep[s], inject[s], w[s], f)
                    step.solve(f, x, w[s + 1])
                products.moments(rows, carry[later], sweep.keep[later], seeds[s], h, f)
                step.solve(f, y, h)
                products.integrate(rows, h, on_inject[s])
                products.mass_form(rows, h, w[s], on_carry[s])
                poles = list(zip(step.shifts, step.residues, tape[s] if s < taped else x, y, strict=True))
                for pole in poles:
                    products.weight_slopes(rows, *pole, on_weights[s])
                if shares is not None:
                    f[:] = 0
                    for pole in poles:
                        products.diagonal_shares(rows, step.weights, *pole, f)
                    shares += np.abs(f).sum(axis=1)
            by_habitat = np.einsum("spw,ph->shw", on_weights.sum(axis=3), np.eye(habitats)[self.space.pieces.habitat])
            return Adjoint(on_inject, np.einsum("spl,sl->sp", on_carry, sweep.keep), by_habitat, shares)

        return integrals, reverse
