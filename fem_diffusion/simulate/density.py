"""Where in its site an animal is caught: the density of each release, just before each search (Eq. 1–2 and 4)."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_diffusion.fem.space import Space
from fem_diffusion.fem.stepper import QUICK
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.model.stepper import Stepper
from fem_diffusion.simulate.outcomes import Starts, draw
from fem_diffusion.simulate.positions import PositionError
from fem_diffusion.study.rates import Rates
from fem_diffusion.study.timeline import Timeline

_NUMBERS_AT_ONCE = 8_000_000
"""Unknowns times releases in one sweep. More would share each step's factors among more releases."""
_TRIES = 40
"""Rounds of rejection sampling in a triangle, each of which accepts about half of the points."""


class _Search(NamedTuple):
    """The densities at one instant of the releases that some captures follow."""

    captures: np.ndarray
    column: np.ndarray
    """Of each of those captures, in `w` and `resting`."""
    w: np.ndarray
    """(unknowns, columns)"""
    scale: np.ndarray
    """By piece, what turns w into the density."""
    resting: np.ndarray
    """(columns, pieces): the chance of being alive and free there, for a release that has not yet moved."""
    hazard: np.ndarray
    """Of the search, by site."""


class Densities:
    """For captures, each given as its `start` among some releases and its `occasion`, which is a search."""

    def __init__(self, space: Space, timeline: Timeline, starts: Starts, start: np.ndarray, occasion: np.ndarray):
        self.space = space
        self.timeline = timeline
        self.starts = starts
        self.start = start
        self.instant, self.site = (array[occasion] for array in timeline.occasions)

    @cached_property
    def _sweeps(self) -> list[np.ndarray]:
        """The captures of each sweep, by instant. A sweep has releases of one group, and only so many."""
        used, rank = np.unique(self.start, return_inverse=True)
        group = self.starts.group[used]
        within = np.arange(len(used)) - np.searchsorted(group, group)
        sweep = np.cumsum(within % max(8, _NUMBERS_AT_ONCE // self.space.size) == 0)[rank]
        order = np.lexsort((self.instant, sweep))
        return np.split(order, np.flatnonzero(np.diff(sweep[order])) + 1) if len(order) else []

    def _searches(self, rates: Rates) -> Iterator[_Search]:
        stepper = Stepper(self.space, QUICK)
        for captures in self._sweeps:
            group = self.starts.group[self.start[captures[:1]]]
            yield from self._sweep(rates.of_groups(group), captures, stepper)

    def _sweep(self, rates: Rates, captures: np.ndarray, stepper: Stepper) -> Iterator[_Search]:
        space = self.space
        timeline = self.timeline
        places = self.starts.places
        pieces = self.space.pieces
        movement = Movement.of(rates, timeline.spans).at(0)
        searches, traps = (array[0] for array in Hazards.of(rates, timeline, places.sites))
        used, column = np.unique(self.start[captures], return_inverse=True)
        first = self.starts.instant[used]
        last = np.zeros(len(used), int)
        when = self.instant[captures]
        np.maximum.at(last, column, when)
        owner, part = places.parts(self.starts.place[used])
        piece = places.piece[part]
        moments = places.moments(space)[part]
        homes = places.releases(space)[self.starts.home[used]]

        live = np.empty(0, int)
        w = np.empty((space.size, 0))
        scale = np.zeros(len(pieces.area))
        resting = np.zeros(len(part))
        for instant in range(first.min(), last.max()):
            fresh = first[owner] == instant
            resting[fresh] = places.share[part[fresh]]
            kept = last[live] > instant
            w = np.hstack([w[:, kept], np.zeros((space.size, np.sum(first == instant)))])
            live = np.append(live[kept], np.flatnonzero(first == instant))
            if not len(live):
                continue
            for span in range(*timeline.spans_before[instant : instant + 2]):
                now = movement.at(span)
                hazard = traps[span, pieces.site]
                if timeline.spans.activity[span] == 0:
                    stays = np.exp(-hazard - now.dying[pieces.habitat])
                    scale = scale * stays
                    resting = resting * stays[piece]
                    continue
                sources = sparse.csr_array((resting, (owner, np.arange(len(part)))), (len(used), len(part)))[live]
                f = space.matrix(scale) @ w + (sources @ moments).T.toarray()
                passage = stepper.over(now, hazard)
                w = passage.end(f, homes=homes[live].T.toarray() if now.homing.any() else None)
                scale = passage.k
                resting = 0 * resting
            here = slice(*np.searchsorted(when, [instant + 1, instant + 2]))
            if here.start < here.stop:
                at_rest = np.zeros((len(used), len(scale)))
                at_rest[owner, piece] = resting
                own = np.searchsorted(live, column[here])
                yield _Search(captures[here], own, w, scale, at_rest[live], searches[instant + 1])
            missed = np.exp(-searches[instant + 1, pieces.site])  # Eq. 4
            scale = scale * missed
            resting = resting * missed[piece]

    def reader(self, positions: np.ndarray) -> Callable[[Rates], np.ndarray]:
        """From the rates to p v at each capture's position, without the blur of its error.

        For an animal that has not moved since its release, it leaves out a factor that no rate changes.
        """
        probe, piece = self.space.probe(positions, reach=0.1)

        def read(rates: Rates) -> np.ndarray:
            found = np.zeros(len(positions))
            for search in self._searches(rates):
                rows = probe[search.captures].tocoo()
                own = piece[search.captures]
                w = np.bincount(rows.row, rows.data * search.w[rows.col, search.column[rows.row]], len(own))
                p = -np.expm1(-search.hazard[self.site[search.captures]])
                found[search.captures] = p * (search.scale[own] * w + search.resting[search.column, own])
            return np.asarray(np.maximum(found, 0))

        return read

    def draw(self, rates: Rates, error: PositionError, rng: np.random.Generator) -> np.ndarray:
        """(captures, 2): a position for each, as it would be recorded."""
        points = np.empty((len(self.start), 2))
        places = self.starts.places
        position = self.starts.place[self.start] - places.sites
        for search in self._searches(rates):
            for site in np.unique(self.site[search.captures]):
                chosen = self.site[search.captures] == site
                points[search.captures[chosen]] = self._draw_in(int(site), search, search.column[chosen], rng)
            unmoved = search.captures[search.resting.sum(axis=1)[search.column] > 0]
            unmoved = unmoved[position[unmoved] >= 0]
            points[unmoved] = error.released(places.points[position[unmoved]], self.site[unmoved], rng)
        return error.recorded(points, self.site, rng)

    def _draw_in(self, site: int, search: _Search, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points in a site: first the triangle by its chance, and then a point in it by rejection."""
        space = self.space
        mesh = self.space.mesh
        triangles = np.flatnonzero(mesh.site == site)
        (used, row) = np.unique(column, return_inverse=True)
        dofs = space.dofs[triangles]
        area = mesh.areas[triangles]
        nodal = search.w[dofs[:, :, None], used] * (dofs >= 0)[:, :, None]

        # The density is w times a factor on each piece. At rest it is that factor alone, and w is 0.
        factor = np.tile(search.scale, (len(used), 1))
        still = search.resting[used].any(axis=1)
        nodal[:, :, still] = 1
        factor[still] = search.resting[used[still]] / space.pieces.area
        shares = space.shares
        holds = space.shares.holds.mean(axis=1)
        holding = sparse.csr_array((holds, (shares.triangle, shares.piece)), (len(mesh), len(search.scale)))[triangles]
        holding.eliminate_zeros()
        mass = np.maximum((space.element.integrals @ nodal) * (holding @ factor.T), 1e-300).T * area
        triangle = draw(mass / mass.sum(axis=1, keepdims=True), row, rng.random(len(row)))

        values = nodal[triangle, :, row]
        corners = mesh.points[mesh.triangles[triangles[triangle]]]
        highest = values.max(axis=1) + np.ptp(values, axis=1) / 3  # no quadratic with these nodal values is above it
        varies = bool(space.landscape.ground.smooth)
        if varies:
            highest *= np.maximum.reduceat(factor[:, holding.indices], holding.indptr[:-1], axis=1)[row, triangle]
        points = np.empty((len(row), 2))
        waiting = np.arange(len(row))
        for _ in range(_TRIES):
            barycentric = rng.dirichlet(np.ones(3), len(waiting))
            points[waiting] = np.einsum("ij,ijk->ik", barycentric, corners[waiting])
            density = (space.element.values(barycentric) * values[waiting]).sum(axis=1)
            if varies:
                piece, share = space.pieces_at(triangles[triangle[waiting]], points[waiting])
                density *= (factor[row[waiting, None], piece] * share).sum(axis=1)
            waiting = waiting[rng.random(len(waiting)) * highest[waiting] > density]
            if not len(waiting):
                break
        return points
