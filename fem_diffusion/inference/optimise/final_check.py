"""The final check of a fit's intervals.

Wald's limits assume that the log-likelihood is a quadratic, so at each it should have fallen by 1.92. Where it has not,
the profile's limit is searched for, as it is for a spread and for an estimate on a boundary. Those searches have a
budget, and what it leaves undone is reported. A `StandIn` leads them, and the true likelihood checks where they end.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.inference.objective.interface import Objective, Point, Wrapper
from fem_diffusion.inference.optimise.limits import Held, Limit, Peak, Search
from fem_diffusion.inference.optimise.stand_in import StandIn
from fem_diffusion.inference.optimise.surface import Surface
from fem_diffusion.inference.results.wald import Z95, Direction, boundary_sides, direction_of
from fem_diffusion.progress import stage

_BELL_SHAPED = (1.645, 2.4)
"""The range of z, the root of twice the fall, in which a Wald limit is kept. Its 2.5% is then from 5% to 0.8%. A limit
that is too narrow makes false claims, so that side has less room. The `terms` benchmark shows the coverage."""
_MILD = (1.5, 2.7)
"""The range in which the profile's limit is interpolated from z at Wald's. Its own z is then within about 0.05."""
HIGHER = 0.05
"""A rise above the fit's log-likelihood that shows the fit not to be the optimum."""
_PROBE_ERROR = 0.1
"""What is allowed in a value that only tests a limit."""
_TOLERANCE = 0.01
_CLOSE = 0.1
"""See `limits`. These searches stop sooner than those of `profile`, and interpolate the rest."""
_QUADRATIC_RANGE = 3.0
"""How many steps a fixed coefficient may move on Laplace's quadratic."""
_RECENTRINGS = 3
"""How often Laplace's expansion may be made again on the way to a spread's limit."""
_GRADIENTS = 24
_LEAST_BUDGET = 4e10
"""The searches may cost so many gradients, about as much as a fit; or these operations, a second or two's worth."""
_GRADIENTS_A_SEARCH = 4
"""What one search usually takes, for each coefficient. None is begun that the budget could not pay for."""


class _OverBudget(Exception):
    """No more evaluations may be spent."""


def _gradient_cost(objective: Objective) -> float:
    """Laplace's value needs gradients anyway."""
    return objective.cost * (1 if objective.units.are_groups else 3)


@dataclass(eq=False)
class _Account:
    left: float
    overdraft: float
    """What a search that has begun may spend beyond that."""
    highest: dict[Objective, tuple[float, np.ndarray]] = field(default_factory=dict)
    """The highest log-likelihood that each objective gave, and where."""
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False)
class _Charged(Wrapper):
    """An objective whose calls are paid from an account."""

    account: _Account

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        account = self.account
        with account.lock:
            if account.left <= -account.overdraft:
                raise _OverBudget
            account.left -= _gradient_cost(self) if gradient else self.cost
        point = self.inner(theta, weights, gradient=gradient)
        with account.lock:
            if point.loglik > account.highest.get(self.inner, (-np.inf,))[0]:
                account.highest[self.inner] = point.loglik, theta
        return point

    def smooth_near(self, theta: np.ndarray) -> Objective:
        return self.inner.smooth_near(theta) if self.units.are_groups else self


@dataclass(eq=False)
class Checked:
    """What the check found."""

    limits: dict[Direction, float] = field(default_factory=dict)
    """The distance to each profile limit that takes the place of Wald's; infinite if there is none."""
    doubtful: set[Direction] = field(default_factory=set)
    """Where a limit may be far off, and the profile's was not found."""
    higher: np.ndarray | None = None
    """Coefficients with a higher likelihood than the fit's."""
    probes: dict[Direction, np.ndarray] = field(default_factory=dict)
    """The units' logs at each Wald limit."""


def _z(peak: Peak, point: Point) -> float:
    return float(np.sqrt(2 * max(peak.loglik - point.loglik, 0))) if np.isfinite(point.loglik) else np.inf


def _is_near(z: float) -> bool:
    return _BELL_SHAPED[0] <= z <= _BELL_SHAPED[1]


def wald_limit(peak: Peak, vector: np.ndarray) -> np.ndarray:
    """The coefficients at the upper Wald limit of `vector @ theta`, with the others where the quadratic puts them."""
    along = peak.uncertainty.covariance @ vector
    return np.asarray(np.clip(peak.theta + Z95 * along / np.sqrt(vector @ along), *peak.surface.transform.hard))


class _Checker:
    def __init__(self, peak: Peak, fixed: int, stand_in: StandIn | None) -> None:
        self.fixed = fixed
        self.peak = peak
        true = peak.surface.objective
        self.objective = stand_in.objective if stand_in and stand_in.passed else true
        """The one whose values are believed."""
        leading = stand_in.objective if stand_in else true
        self.budget = max(_LEAST_BUDGET, _GRADIENTS * _gradient_cost(self.objective))
        self.search_cost = _GRADIENTS_A_SEARCH * len(peak.theta) * _gradient_cost(leading)
        self.account = _Account(np.inf, self.budget / 2)
        self.probing = self._charged(self.objective.within(_PROBE_ERROR)).surface
        self.leads_truly = leading is self.objective
        self.true = self._charged(true)
        self.leading = self._charged(leading) if stand_in else self.true
        self.found = Checked()

    def _charged(self, objective: Objective) -> Peak:
        return replace(self.peak, surface=replace(self.peak.surface, objective=_Charged(objective, self.account)))

    def require_budget(self, searches: float = 1.0) -> None:
        if self.account.left < searches * self.search_cost:
            raise _OverBudget

    def _limit(self, search: Search, known: Held | None = None) -> float:
        """The distance to a limit. Where a stand-in led to a point that the true likelihood disputes, that goes on."""
        distance, points = search.run(known)
        last = points[-1]
        if search.peak is self.true or not last.distance:
            return distance
        z = _z(self.peak, self.true.surface.value(last.theta))
        if abs(z - last.z) <= _CLOSE or (np.isinf(distance) and z < Z95):
            return distance
        search = replace(search, peak=self.true)
        return search.run(search.hold(last.distance, [last])).distance

    def _search(self, vector: np.ndarray, known: Held | None = None) -> None:
        direction = direction_of(vector)
        self.found.doubtful.add(direction)
        with suppress(_OverBudget, InputError):
            self.found.limits[direction] = self._limit(Search(self.leading, vector, _TOLERANCE, _CLOSE), known)
            self.found.doubtful.remove(direction)

    def probe(self, vector: np.ndarray) -> float:
        """z at the Wald limit. The profile's is never more, since the other coefficients could only do better."""
        point = self.probing.value(wald_limit(self.peak, vector))
        self.found.probes[direction_of(vector)] = point.logs
        return _z(self.peak, point)

    def follow_up(self, vector: np.ndarray, z: float) -> None:
        """Find the profile's z at a Wald limit, where the probe gave `z`. On a curved ridge it is much lower."""
        search = Search(self.leading, vector, 10 * _TOLERANCE)
        distance = Z95 * (self.peak.uncertainty.error(vector) or 0)
        try:
            self.require_budget(1.0 if _is_near(z) else 1 / len(vector))  # a probe that is off is worth the last of it
            held = search.hold(distance, [search.origin])
            held_z = held.z if self.leads_truly else _z(self.peak, self.probing.value(held.theta))
        except _OverBudget:
            if not _is_near(z):
                self.found.doubtful.add(direction_of(vector))
            return
        z = min(held_z, z)
        if _is_near(z):
            return
        if _MILD[0] < z < _MILD[1] and held.converged:
            # With t in standard errors, z = t / (1 + c t) has the right slope at the peak, and here the right value.
            self.found.limits[direction_of(vector)] = distance / (2 - Z95 / z)
        else:
            self._search(vector, held)

    def boundary(self, vector: np.ndarray) -> None:
        """The one limit of an estimate on a boundary. Laplace's expansion, made there, says nothing of the inside."""
        if self.peak.surface.objective.units.are_groups:
            return
        direction = direction_of(vector)
        with suppress(_OverBudget, InputError):
            self.require_budget()
            self.found.limits[direction] = self._limit(Search(self.leading, vector))

    def _on_quadratic(self, objective: Objective, vector: np.ndarray, near: Held | None) -> Limit:
        """The limit by Laplace's quadratic, which needs no solver. It was made at the peak, or `near` the limit."""
        quadratic = objective.smooth_near(self.peak.theta)
        charged = _Charged(quadratic, _Account(_LEAST_BUDGET / 2, 0.0))
        top = self.peak.loglik if near else quadratic(self.peak.theta, self.peak.surface.weights).loglik

        # Far from where it was made, a quadratic may rise without end.
        transform = self.peak.surface.transform
        room = np.where(np.arange(len(vector)) < self.fixed, _QUADRATIC_RANGE * transform.unit, np.inf)
        centre = near.theta if near else self.peak.theta
        nearby = replace(transform, hard=np.clip([centre - room, centre + room], *transform.hard))
        peak = replace(self.peak, surface=Surface.of(charged, nearby), loglik=top)
        search = Search(peak, vector, _TOLERANCE, _CLOSE)
        return search.run(near and search.hold(near.distance, [near]))

    def spread(self, vector: np.ndarray) -> None:
        """A spread's limit. That by Laplace's quadratic serves if the true objective agrees there."""
        objective = self.objective
        if not objective.units.are_groups:
            self._search(vector)
            return
        direction = direction_of(vector)
        self.found.doubtful.add(direction)
        with suppress(InputError, _OverBudget):
            last = None
            for _ in range(_RECENTRINGS + 1):
                self.found.limits[direction], points = self._on_quadratic(objective, vector, last)
                last = points[-1]
                probe = objective.within(_PROBE_ERROR)
                closer = probe.recentred(last.theta, self.budget) if last.distance else probe
                if closer is probe:
                    break
                objective = closer
            assert last is not None
            z = _z(self.peak, closer(last.theta, self.peak.surface.weights)) if last.distance else 0.0
            if abs(z - last.z) <= _BELL_SHAPED[1] - Z95:
                self.found.doubtful.remove(direction)

    def higher(self) -> np.ndarray | None:
        """Any point that was visited, at which the true likelihood is above the peak."""
        surface = self.peak.surface
        for loglik, theta in sorted(self.account.highest.values(), key=lambda seen: -seen[0]):
            least = self.peak.loglik + HIGHER
            if loglik > least and surface.objective.recentred(theta)(theta, surface.weights).loglik > least:
                return theta
        return None


def check_limits(peak: Peak, spreads: range, others: list[np.ndarray], stand_in: StandIn | None = None) -> Checked:
    """Check both limits of every coefficient, and as far as the budget goes those of some `others`.

    `spreads` are the places in `theta` of spreads and signals, and `others` are the vectors of derived quantities.
    """
    checker = _Checker(peak, spreads.start, stand_in)
    axes = np.eye(len(peak.theta))
    sides = boundary_sides(peak.surface.transform, peak.theta, peak.uncertainty)

    def both_ways(vectors: list[np.ndarray]) -> list[np.ndarray]:
        determined = [vector / np.abs(vector).max() for vector in vectors if peak.uncertainty.error(vector)]
        return list({direction_of(way * vector): way * vector for vector in determined for way in (-1, 1)}.values())

    def follow_up(probed: list[tuple[np.ndarray, float]]) -> None:
        # Limits that are too narrow come first, since only they would lead to a false claim.
        for vector, z in sorted(probed, key=lambda pair: (_is_near(pair[1]), pair[1])):
            checker.follow_up(vector, z)
            step()

    with stage("Checking the intervals") as step:
        vectors = both_ways(list(axes[: spreads.start]))
        probed = list(zip(vectors, checker.objective.map(checker.probe, vectors), strict=True))
        checker.account.left = 3 * checker.budget  # a spread has no other interval
        for i in spreads:
            for way in (-1, 1):
                checker.spread(way * axes[i])
                step()
        checker.account.left = checker.budget * (1 + sides[: spreads.start].any())  # nor has an estimate on a boundary
        for i in np.flatnonzero(sides[: spreads.start]).tolist():
            checker.boundary(-sides[i] * axes[i])
            step()
        # If the likelihood is a quadratic along every coefficient's path, it is taken to be one everywhere. If not,
        # even a probe that looks right may hide a profile that is far flatter.
        if not all(_is_near(z) for _, z in probed) or peak.uncertainty.flat.size:
            follow_up(probed)
            with suppress(_OverBudget):
                for vector in both_ways(others):
                    checker.require_budget()
                    if direction_of(vector) not in checker.found.probes:
                        follow_up([(vector, checker.probe(vector))])
    checker.found.higher = checker.higher()
    return checker.found
