"""One animal at a time, by the literal updates of Eq. 4–5."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import HOMING, MOST_DRIFT, PRECISE, Step
from fem_diffusion.likelihood.bordered import BorderedStep
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards, caught_at_rest
from fem_diffusion.model.places import Places
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.records import Records
from fem_diffusion.study.timeline import Timeline


@dataclass(frozen=True, eq=False, repr=False)
class Whereabouts:
    """Where an animal may be, given all that is known of it so far.

    On each piece of the map the density is `_scale` times the field `_w`, plus the constant `_level`. A release at
    points is held as their `_masses` until the animal first moves. So searches and days of rest are applied exactly.

    Example:
        >>> 0 < history.visits[-1].after.alive < 1
        True
    """

    _space: Space
    _w: np.ndarray
    _scale: np.ndarray
    _level: np.ndarray
    _masses: sparse.csr_array
    """(pieces, unknowns): the moments of the points in each piece."""
    _point_mass: np.ndarray
    _trapped: np.ndarray
    """By site, the chance that it waits in a trap."""

    @property
    def _mass(self) -> np.ndarray:
        return np.asarray(
            self._scale * (self._space.loads @ self._w) + self._level * self._space.pieces.area + self._point_mass
        )

    @property
    def _moments(self) -> np.ndarray:
        space = self._space
        return np.asarray(space.matrix(self._scale) @ self._w + self._level @ space.loads + self._masses.sum(axis=0))

    @property
    def alive(self) -> float:
        """The chance that the animal is alive, free and on the map."""
        return float(self._mass.sum())

    @property
    def sites(self) -> dict[str, float]:
        """The chance that it is alive and in each site (Eq. 3)."""
        chances = np.bincount(self._space.pieces.site + 1, self._mass)[1:]
        return dict(zip(self._space.landscape.sites, chances.tolist(), strict=True))

    def density(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Where the animal may be. One released at a point has no density until it has moved.

        Args:
            x: The points' eastings, in the landscape's metres.
            y: Their northings.

        Returns:
            The probability per m² at each point; NaN off the map.

        Example:
            >>> here = history.visits[-1].after.density(250, 250)
        """
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        probe, piece = self._space.probe(np.column_stack([x.ravel(), y.ravel()]))
        return np.where(piece < 0, np.nan, self._scale[piece] * (probe @ self._w) + self._level[piece]).reshape(x.shape)

    def __repr__(self) -> str:
        return f"<Whereabouts: alive {self.alive:.4g}, in a site {sum(self.sites.values()):.4g}>"


def release(space: Space, places: Places, place: int | np.ndarray) -> Whereabouts:
    """An animal in the place with this number, or spread evenly over (n, 2) points on the map."""
    count = len(space.pieces.area)
    nothing = sparse.csr_array((count, space.size))
    zeros = np.zeros(count)
    state = Whereabouts(space, np.zeros(space.size), zeros, zeros, nothing, zeros, np.zeros(places.sites))
    if isinstance(place, np.ndarray):
        moments, piece = space.probe(place)
        shares = np.full(len(place), 1 / len(place))
    elif place < places.sites:
        inside = space.pieces.site == place
        return replace(state, _level=inside / space.pieces.area[inside].sum())
    else:
        part = places.parts(np.array([place]))[1]
        moments = places.moments(space)[part]
        piece = places.piece[part]
        shares = places.share[part]
    share = sparse.csr_array((shares, (piece, np.arange(len(piece)))), (count, len(piece)))
    return replace(state, _masses=share @ moments, _point_mass=share.sum(axis=1))


def _times(state: Whereabouts, factor: np.ndarray) -> Whereabouts:
    """With the density multiplied by a factor on each piece."""
    return replace(
        state,
        _scale=state._scale * factor,
        _level=state._level * factor,
        _masses=sparse.diags_array(factor) @ state._masses,
        _point_mass=state._point_mass * factor,
    )


def not_seen(state: Whereabouts, site: int, p: float, *, emptied: bool = False) -> tuple[Whereabouts, float]:
    """The whereabouts after a fruitless search of a site, and the chance of that outcome.

    If the site's trap is `emptied` too, the animal was not in that either.
    """
    inside = state._space.pieces.site == site
    trapped = state._trapped.copy()
    u = state._mass[inside].sum()  # Eq. 3
    chance = 1 - p * u - (trapped[site] if emptied else 0)
    if emptied:
        trapped[site] = 0
    scale = 1 / chance if chance > 0 else 0.0
    factor = np.where(inside, (1 - p) * scale, scale)  # Eq. 4 inside the site, and Eq. 5 outside
    return replace(_times(state, factor), _trapped=trapped * scale), float(chance)


@dataclass(frozen=True, eq=False)
class Visit:
    """One search, as it bears on one animal.

    Example:
        >>> history.visits[0].seen
        False
    """

    time: str | float
    site: str
    seen: bool
    probability: float
    """The chance of that outcome, given all before it."""
    before: Whereabouts
    after: Whereabouts


@dataclass(frozen=True, eq=False)
class History:
    """An animal's fate, search by search.

    Example:
        >>> history.loglik < 0
        True
    """

    visits: list[Visit] = field(repr=False)

    @property
    def loglik(self) -> float:
        """The log of the chance of all that was seen, given the release."""
        with np.errstate(divide="ignore"):
            return float(np.log(np.maximum([visit.probability for visit in self.visits], 0)).sum())

    @property
    def table(self) -> pd.DataFrame:
        """One row a search, with the chances of being alive and of being in the searched site, before and after."""
        columns = [
            "time",
            "site",
            "seen",
            "probability",
            "alive_before",
            "alive_after",
            "in_site_before",
            "in_site_after",
        ]
        rows = [
            (
                v.time,
                v.site,
                v.seen,
                v.probability,
                v.before.alive,
                v.after.alive,
                v.before.sites[v.site],
                v.after.sites[v.site],
            )
            for v in self.visits
        ]
        return pd.DataFrame(rows, columns=columns)


class Follower:
    """Follows animals of one group through a study's searches and traps."""

    def __init__(self, records: Records, timeline: Timeline, places: Places, space: Space, rates: Rates) -> None:
        """`rates` are those of the one group."""
        self.records = records
        self.timeline = timeline
        self.places = places
        self.space = space
        self.movement = Movement.of(rates, timeline.spans).at(0)
        self.searches, self.traps = (array[0] for array in Hazards.of(rates, timeline, places.sites))
        self._step = lru_cache(maxsize=4)(self._factorised)

    def _factorised(self, weights: bytes, home: bytes) -> Step | BorderedStep:
        by_piece = np.frombuffer(weights).reshape(len(self.space.pieces.area), -1)
        if by_piece[:, HOMING].any():
            return BorderedStep(self.space, by_piece, np.frombuffer(home))
        return Step(self.space, by_piece)

    def _move(
        self, state: Whereabouts, movement: Movement, hazard: np.ndarray, home: bytes
    ) -> tuple[Whereabouts, np.ndarray]:
        """One step of Eq. 1–2, and what the traps catch meanwhile in each piece."""
        space = self.space
        habitat = self.space.pieces.habitat
        shared = 0.0 if hazard.any() else movement.dying.min()
        weights = movement._replace(dying=movement.dying - shared).weights(habitat, hazard)
        step = self._step(weights.tobytes(), home)
        f = state._moments
        k = movement.k[habitat]
        caught = hazard * k * (space.loads @ step(f, mean=True)) if hazard.any() else hazard
        return replace(_times(state, 0 * k), _w=step(f), _scale=k * np.exp(-shared)), caught

    def _advance(self, state: Whereabouts, start: float, end: float, home: bytes) -> Whereabouts:
        pieces = self.space.pieces
        spans = self.timeline.spans
        lengths = np.minimum(spans.start + spans.length, end) - np.maximum(spans.start, start)
        for span in np.flatnonzero(lengths > 1e-9):
            steps = max(1, int(np.ceil(4 * self.movement.at(span).drift_number / MOST_DRIFT[PRECISE])))
            share = lengths[span] / spans.length[span] / steps
            movement = self.movement.at(span).part(share)
            hazard = self.traps[span, pieces.site] * share
            for _ in range(steps):
                if spans.activity[span] > 0:
                    state, caught = self._move(state, movement, hazard, home)
                else:
                    dying = movement.dying[pieces.habitat]
                    caught = state._mass * caught_at_rest(hazard, dying)
                    state = _times(state, np.exp(-hazard - dying))
                state = replace(state, _trapped=state._trapped + np.bincount(pieces.site + 1, caught)[1:])
        return state

    def _density(self, state: Whereabouts, place: int, released: int | np.ndarray) -> float:
        """The mean of v under a position's Gaussian."""
        places = self.places
        part = places.parts(np.array([place]))[1]
        piece = places.piece[part]
        density = places.size[part] @ (
            state._scale[piece] * (places.moments(self.space)[part] @ state._w) + state._level[piece]
        )
        still = state._point_mass[piece] > 0  # it has not moved since its release
        if still.any() and not isinstance(released, np.ndarray):
            start = places.part_in(np.full(still.sum(), released), piece[still])
            density += state._point_mass[piece[still]] @ places.overlap(start, part[still])
        return float(density)

    def follow(self, place: int | np.ndarray, start: float, captures: dict[float, int], end: float = np.inf) -> History:
        """From a release at `start`, through the occasions up to `end`. `captures` gives recaptures' places by time.

        The place of that release is the animal's home.
        """
        timeline = self.timeline
        places = self.places
        names = list(self.places.landscape.sites)
        state = release(self.space, places, place)
        home = state._moments.tobytes() if self.movement.homing.any() else b""
        now = start
        visits = []
        emptyings = set(zip(timeline.trapping.emptied, timeline.trapping.site, strict=True))
        for instant in np.flatnonzero((timeline.instants > start) & (timeline.instants <= end)):
            time = float(timeline.instants[instant])
            state = self._advance(state, now, time, home)
            now = time
            found = captures.get(time, -1)
            # The searches of one instant are simultaneous: taking the successful one last changes no product.
            sites = timeline.occasions[1][timeline.occasions[0] == instant]
            for site in sorted(sites, key=lambda site: site == places.site[found]):
                p = -np.expm1(-self.searches[instant, site])
                seen = bool(site == places.site[found])
                after, chance = not_seen(state, site, p, emptied=(instant, site) in emptyings)
                if seen and found < places.sites:
                    chance = p * state.sites[names[site]] + state._trapped[site] * ((instant, site) in emptyings)
                elif seen:
                    chance = p * self._density(state, found, place)
                if seen:
                    after = release(self.space, places, found)
                    place = found
                visits.append(Visit(self.records.label(time), names[site], seen, float(chance), state, after))
                state = after
        return History(visits)
