"""One animal at a time, by the literal updates of Eq. 4–5."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import Step, step_weights
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.rates import Rates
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

    @property
    def _mass(self) -> np.ndarray:
        return np.asarray(
            self._scale * (self._space.loads @ self._w) + self._level * self._space.pieces.area + self._point_mass
        )

    @property
    def alive(self) -> float:
        """The chance that the animal is alive and on the map."""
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


def release(space: Space, place: int | np.ndarray) -> Whereabouts:
    """An animal spread evenly over the site with this index, or over (n, 2) points on the map."""
    count = len(space.pieces.area)
    nothing = sparse.csr_array((count, space.size))
    state = Whereabouts(space, np.zeros(space.size), np.zeros(count), np.zeros(count), nothing, np.zeros(count))
    if not isinstance(place, np.ndarray):
        inside = space.pieces.site == place
        return replace(state, _level=inside / space.pieces.area[inside].sum())
    probe, piece = space.probe(place)
    share = sparse.csr_array(
        (np.full(len(place), 1 / len(place)), (piece, np.arange(len(place)))), shape=(count, len(place))
    )
    return replace(state, _masses=share @ probe, _point_mass=share.sum(axis=1))


def _times(state: Whereabouts, factor: np.ndarray) -> Whereabouts:
    masses = sparse.diags_array(factor) @ state._masses
    return Whereabouts(
        state._space, state._w, state._scale * factor, state._level * factor, masses, state._point_mass * factor
    )


def not_seen(state: Whereabouts, site: int, p: float) -> tuple[Whereabouts, float]:
    """Eq. 4–5: the whereabouts after a fruitless search of a site, and the chance 1 - p u of that outcome."""
    inside = state._space.pieces.site == site
    chance = 1 - p * state._mass[inside].sum()
    return _times(state, np.where(inside, 1 - p, 1) / chance if chance > 0 else np.zeros(len(inside))), float(chance)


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
    """Follows animals of one group through a study's searches."""

    def __init__(self, data: StudyData, timeline: Timeline, space: Space, rates: Rates, group: int) -> None:
        self.data, self.timeline, self.space = data, timeline, space
        self.D, self.mu, self.k = np.exp(rates.D[group]), np.exp(rates.mu[group]), np.exp(rates.k[group])
        self.p = 1 - expit(-rates.p[group]) ** timeline.effort
        self._step = lru_cache(maxsize=4)(
            lambda dying, spreading: Step(space, step_weights(space, self.k, np.array(dying), np.array(spreading)))
        )

    def _advance(self, state: Whereabouts, start: float, end: float) -> Whereabouts:
        space, spans = self.space, self.timeline.spans
        lengths = np.minimum(spans.start + spans.length, end) - np.maximum(spans.start, start)
        for span in np.flatnonzero(lengths > 1e-9):
            dying, spreading = self.mu[span] * lengths[span], self.D[span] * spans.activity[span] * lengths[span]
            if spans.activity[span] > 0:
                f = space.matrix(state._scale) @ state._w + state._level @ space.loads + state._masses.sum(axis=0)
                w = self._step(tuple(dying - dying.min()), tuple(spreading))(f)
                nothing = _times(state, np.zeros_like(state._scale))
                state, dying = (
                    replace(nothing, _w=w, _scale=self.k[space.pieces.habitat]),
                    np.full_like(dying, dying.min()),
                )
            state = _times(state, np.exp(-dying)[space.pieces.habitat])
        return state

    def follow(self, place: int | np.ndarray, start: float, captures: dict[float, int], end: float = np.inf) -> History:
        """From a release at `start`, through the searches up to `end`. `captures` gives recaptures' sites by time."""
        timeline, names = self.timeline, list(self.data.landscape.sites)
        state, now, visits = release(self.space, place), start, []
        for instant in np.flatnonzero((timeline.instants > start) & (timeline.instants <= end)):
            time = float(timeline.instants[instant])
            state, now = self._advance(state, now, time), time
            # The searches of one instant are simultaneous: taking the successful one last changes no product.
            searches = np.flatnonzero(timeline.search_instant == instant)
            for search in sorted(searches, key=lambda search: timeline.search_site[search] == captures.get(time)):
                site = int(timeline.search_site[search])
                after, chance = not_seen(state, site, self.p[search])
                seen = site == captures.get(time)
                if seen:
                    after, chance = release(self.space, site), float(self.p[search] * state.sites[names[site]])
                visits.append(Visit(self.data.records.label(time), names[site], seen, chance, state, after))
                state = after
        return History(visits)
