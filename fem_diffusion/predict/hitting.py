"""The chance of ever reaching each site (Eq. 6, on any map).

The chance h of reaching a target is 1 on it, and solves Aᵀ h = 0 elsewhere. One such column serves every release.
To spare a factorisation for each target, h is written as A⁻ᵀ σ, with sources σ on the target alone. Conjugate residuals
find σ in a few steps, when guided by the same problem on the ground just round the target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from fem_diffusion.errors import InputError
from fem_diffusion.fem.adapt import triangle_errors
from fem_diffusion.fem.space import Space
from fem_diffusion.predict.cohort import MOVEMENT, Cohort
from fem_diffusion.predict.following import REMEMBERED
from fem_diffusion.predict.mixture import split, steady_values
from fem_diffusion.predict.motion import Motion, drifts, factorise
from fem_diffusion.predict.occupancy import CHANCE, PAIR_FLOOR, keys_of
from fem_diffusion.predict.refinement import LIFETIME, Comparison, adjoint_weights, stand_ins, worst
from fem_diffusion.predict.releases import Release, batches, loads, releases_of
from fem_diffusion.predict.setting import Setting
from fem_diffusion.predict.tabulation import Table, tabulate
from fem_diffusion.study.rates import Values

_RINGS = 4
"""The rings of triangles round a target that guide the search."""
_MAX_STEPS = 500
"""A budget: ordinary values need about ten."""


class _Targets:
    """Some sites, each the target of one column. A *stack* has a number for each unknown of each of them."""

    def __init__(self, motion: Motion, sites: np.ndarray, *, backward: bool = True) -> None:
        self.motion = motion
        self.backward = backward
        space = motion.space
        matrix = sparse.csr_array(motion.definite.T) if backward else motion.definite
        own = [np.unique(space.dofs[space.mesh.site == site]) for site in sites]
        own = [nodes[nodes >= 0] for nodes in own]
        self.node = np.concatenate(own)
        self.column = np.repeat(np.arange(len(own)), [len(nodes) for nodes in own])
        self.shape = space.size, len(own)
        blocks = []
        inner = []
        for nodes in own:
            near = nodes
            for _ in range(_RINGS):
                near = np.union1d(near, matrix[near].indices)
            blocks.append(matrix[near][:, near])
            inner.append(np.isin(near, nodes))
        local = sparse.csr_array(sparse.block_diag(blocks))
        on = np.concatenate(inner)
        self._within = local[on][:, on]
        self._across = local[~on][:, on]
        self._back = local[on][:, ~on]
        around = local[~on][:, ~on]
        symmetric = not drifts(motion.values)
        self._around = factorise(around, ordered=False, symmetric=symmetric).solve if not on.all() else np.copy

    def _guess(self, stack: np.ndarray) -> np.ndarray:
        """The sources that would give these values if animals were lost beyond the rings."""
        return np.asarray(self._within @ stack - self._back @ self._around(self._across @ stack))

    def _dots(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.bincount(self.column, one * other, self.shape[1])

    def _field(self, sources: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The columns that a stack of sources gives; 0 in those that are not `active`."""
        field = np.zeros(self.shape, order="F")
        field[self.node, self.column] = sources * active[self.column]
        field[:, active] = self.motion.inverse(field[:, active], backward=self.backward)
        return field

    def extend(self, stack: np.ndarray, tolerance: float) -> np.ndarray:
        """The columns that have the values `stack` on their targets, and no sources elsewhere."""
        sources = np.zeros(len(stack))
        residual = stack.copy()
        goal = tolerance**2 * self._dots(stack, stack)
        tried: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_MAX_STEPS):
            active = ~(self._dots(residual, residual) <= goal)
            if not active.any():
                return self._field(sources, ~active)
            direction = self._guess(residual) * active[self.column]
            response = self._field(direction, active)[self.node, self.column]
            for earlier, its_response in tried:
                share = self._dots(response, its_response)[self.column]
                direction = direction - share * earlier
                response = response - share * its_response
            length = np.sqrt(np.maximum(self._dots(response, response), 1e-300))[self.column]
            direction = direction / length
            response = response / length
            step = self._dots(residual, response)[self.column]
            sources = sources + step * direction
            residual = residual - step * response
            tried.append((direction, response))
        raise InputError("The chance of reaching a site cannot be computed at such extreme values. Check D, mu and k.")

    def chances(self, f: sparse.csr_array, tolerance: float) -> np.ndarray:
        """(releases, targets), for the releases' moments f. Where life is endless, a target is sure to be reached."""
        motion = self.motion
        h = self.extend(_one(motion.space)[self.node], tolerance)
        endless = motion.endless
        for column in range(self.shape[1]) if endless.max() >= 0 else ():
            reached = np.isin(endless, endless[self.node[self.column == column]]) * _one(motion.space)
            h[endless >= 0, column] = reached[endless >= 0]
        if not motion.values.homing.any():
            return np.asarray(f @ h)
        # h is that of one trip. One that ends in a flight home before it reaches the target is followed by another.
        flying = motion.inverse(motion.flights * (endless < 0), backward=True)
        again = flying[:, None] - self.extend(flying[self.node], tolerance)
        return np.asarray(f @ h / (1 - f @ again))


def _one(space: Space) -> np.ndarray:
    """The coefficients of the constant 1."""
    one = np.zeros(space.size + 1)
    one[space.dofs[:, : space.element.plain]] = 1
    return one[:-1]


def _steady_animals(cohort: Cohort) -> list[tuple[float, Values]]:
    """Animals with constant rates, whose chances add up to the cohort's with these weights."""
    mixtures, kinds = split(cohort, np.inf)
    if kinds and not cohort.steady:
        raise InputError(
            "The chance of ever reaching a site cannot follow this season: that needs a mortality that is the same on "
            "all ground, no drift, and days that change all movement by one factor. Ask for site_times, or leave out "
            "the start and freeze the day's covariates with `where`."
        )
    animals = [(cohort.shares[kind], cohort.lifelong(kind)) for kind in kinds]
    for operator, mortalities, _, died in mixtures:
        animals += [(weight / m, steady_values(operator, m)) for weight, m in zip(died, mortalities, strict=True)]
    return animals


@dataclass(frozen=True, eq=False)
class _Question:
    releases: Sequence[Release]
    sites: np.ndarray
    times = LIFETIME

    def _starts(self, space: Space) -> sparse.csr_array:
        """(releases, unknowns)"""
        parts = [sparse.csr_array(loads(space, self.releases[batch]).T) for batch in batches(space, len(self.releases))]
        return sparse.csr_array(sparse.vstack(parts))

    def on(self, space: Space, pairs: int = 0) -> Callable[[Cohort], np.ndarray]:
        f = self._starts(space)
        natal = np.array([one.site for one in self.releases])[:, None] == self.sites

        @lru_cache(REMEMBERED)
        def chances(packed: bytes, tolerance: float) -> np.ndarray:
            rates: dict[str, Any] = dict(zip(MOVEMENT, np.frombuffer(packed).reshape(len(MOVEMENT), -1), strict=True))
            motion = Motion(space, Values(p=np.empty(0), **rates))
            targets = (_Targets(motion, self.sites[batch]) for batch in batches(space, len(self.sites)))
            return np.hstack([one.chances(f, tolerance) for one in targets])

        def answer(cohort: Cohort) -> np.ndarray:
            weights, animals = zip(*_steady_animals(cohort), strict=True)
            tolerance = 1e-6 if min(weights) >= 0 else 1e-8  # weights of both signs magnify each one's error
            each = [
                chances(np.array([getattr(one, name) for name in MOVEMENT]).tobytes(), tolerance) for one in animals
            ]
            return np.where(natal, 1.0, np.tensordot(weights, each, 1))

        return answer

    def compare(self, plain: Space, richer: Space, cohort: Cohort) -> Comparison:
        rough = self.on(plain)(cohort)
        fine = self.on(richer)(cohort)

        def parts() -> np.ndarray:
            weights = adjoint_weights(rough, fine, PAIR_FLOOR)
            f = self._starts(richer)
            by_unknown = np.zeros(richer.size)
            for share, motion in stand_ins(richer, cohort):
                for batch in batches(richer, len(self.sites)):
                    targets = _Targets(motion, self.sites[batch])
                    free = motion.inverse(f.T @ weights[:, batch])
                    sinks = _Targets(motion, self.sites[batch], backward=False) if drifts(motion.values) else targets
                    forward = free - sinks.extend(free[sinks.node, sinks.column], 1e-2)
                    adjoint = targets.extend(_one(richer)[targets.node], 1e-2)
                    by_unknown += share * motion.error_weights(forward, adjoint, np.inf)
            return triangle_errors(richer, by_unknown)

        return Comparison(rough, fine, worst(rough, fine, PAIR_FLOOR), parts)


def connectivity(setting: Setting, release: Any = None) -> Table:
    """The chance of ever reaching each site before dying. It is 1 for the natal site."""
    releases = releases_of(setting.data, release)
    names = list(setting.data.landscape.sites)
    _steady_animals(setting.cohort)  # refuses before any work
    question = _Question(releases, np.arange(len(names)))
    title = "The chance of ever reaching each site"
    keys = keys_of(releases, target=names)
    return tabulate(setting, question, kind="connectivity", title=title, keys=keys, quantities=CHANCE, most=1)[0]
