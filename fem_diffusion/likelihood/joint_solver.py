"""The solver of a joint study: each part is solved on its own mesh, over its own season."""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fem_diffusion.fem.space import Space
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.solver import Gradient, Resolution, Solver
from fem_diffusion.mesh.parts import strip_of
from fem_diffusion.model.movement import Movement
from fem_diffusion.model.observation import Hazards
from fem_diffusion.model.places import Places
from fem_diffusion.study.timeline import Spans, Timeline, Trapping


class Strip(NamedTuple):
    """One part of a space."""

    space: Space
    unknowns: np.ndarray
    """The whole's number for each of its own."""
    sites: slice


_STRIPS: "WeakKeyDictionary[Space, list[Strip]]" = WeakKeyDictionary()


def _strip(whole: Space, number: int) -> Strip:
    mesh, triangles, sites = strip_of(whole.landscape, whole.mesh, number)
    own = dict(list(whole.landscape.sites.items())[sites])
    landscape = replace(
        whole.landscape,
        sites=own,
        site_covariates=whole.landscape.site_covariates[sites],
        ground=whole.landscape.ground.of_sites(sites),
        strips=(),
    )
    space = Space(landscape, mesh, whole.order, enriched=whole.enriched)
    unknowns = np.zeros(space.size, int)
    free = space.dofs >= 0
    unknowns[space.dofs[free]] = whole.dofs[triangles][free]
    return Strip(space, unknowns, sites)


def strips(space: Space) -> list[Strip]:
    """The parts of a joint study's space."""
    if space not in _STRIPS:
        _STRIPS[space] = [_strip(space, number) for number in range(len(space.landscape.strips))]
    return _STRIPS[space]


def _within(values: np.ndarray, some: slice) -> np.ndarray:
    return np.flatnonzero((values >= some.start) & (values < some.stop))


def _timeline(whole: Timeline, instants: slice, spans: slice, first_site: int) -> Timeline:
    searches = _within(whole.search_instant, instants)
    rows = _within(whole.trapping.span, spans)
    trapping = whole.trapping
    openings, opening = np.unique(trapping.opening[rows], return_inverse=True)
    return Timeline(
        whole.instants[instants],
        Spans(whole.spans.start[spans], whole.spans.length[spans], whole.spans.activity[spans]),
        whole.searches.iloc[searches],
        whole.search_instant[searches] - instants.start,
        whole.search_site[searches] - first_site,
        whole.effort[searches],
        whole.openings.iloc[openings],
        Trapping(
            opening,
            trapping.span[rows] - spans.start,
            trapping.site[rows] - first_site,
            trapping.effort[rows],
            trapping.emptied[rows] - instants.start,
        ),
    )


def _places(whole: Places, number: int, strip: Strip) -> tuple[Places, np.ndarray]:
    """A part's places, and its number for each of the whole's. The last, -1, is nowhere."""
    points = np.flatnonzero(np.searchsorted(whole.landscape.strips, whole.points[:, 0]) == number + 1)
    own = np.concatenate([np.arange(whole.sites)[strip.sites], whole.sites + points])
    place = np.full(len(whole.site), -1)
    site = whole.point_site[points]
    place[own] = np.arange(len(own))
    return Places(strip.space.landscape, strip.space.pieces, whole.points[points], place[site], whole.spread), place


def _renumbered(kinds: np.ndarray) -> np.ndarray:
    return np.unique(kinds, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Share:
    """One part of a plan, and where it lies in the whole's arrays."""

    number: int
    plan: Plan
    rows: np.ndarray
    groups: np.ndarray
    instants: slice
    spans: slice
    sites: np.ndarray
    """With -1 last, for the ground outside."""

    @classmethod
    def of(cls, plan: Plan, number: int, strip: Strip) -> "Share | None":
        """None if the plan has no segment in that part."""
        whole = plan.segments
        layout = plan.layout
        timeline = plan.timeline
        season = whole.data.records.seasons[number]
        first, last = np.searchsorted(timeline.instants, [season.start, season.end]).tolist()
        instants = slice(first, last + 1)
        spans = slice(*timeline.spans_before[[first, last]].tolist())
        if not len(rows := _within(whole.release_instant, instants)):
            return None
        groups, group = np.unique(whole.group[rows], return_inverse=True)
        own = whole.chosen(rows, group)
        places, place = _places(plan.places, number, strip)
        segments = replace(
            own,
            instants=timeline.instants[instants],
            places=places,
            release_instant=own.release_instant - first,
            release_place=place[own.release_place],
            instant=np.where(own.instant < 0, -1, own.instant - first),
            place=place[own.place],
            home=None if own.home is None else place[own.home],
        )
        layout = replace(
            layout,
            timeline=_timeline(timeline, instants, spans, strip.sites.start),
            movement_kind=_renumbered(layout.movement_kind[spans]),
            loss_kind=_renumbered(layout.loss_kind[spans]),
            operator=None if layout.operator is None else _renumbered(layout.operator[groups]),
        )
        sites = np.append(np.arange(strip.sites.start, strip.sites.stop), -1)
        return cls(number, Plan(segments, layout), rows, groups, instants, spans, sites)

    def in_hazards(self) -> list[tuple[np.ndarray, ...]]:
        """Its index into each array of `Hazards`."""
        return [np.ix_(self.groups, np.r_[times], self.sites) for times in (self.instants, self.spans)]


def _none_yet(plan: Plan) -> dict[str, list[Share]]:
    return {}


def shares(plan: Plan, space: Space) -> list[Share]:
    """The parts of a joint study's plan. They serve on every mesh."""
    known = plan.prepared(_none_yet)
    if not known:
        found = (Share.of(plan, number, strip) for number, strip in enumerate(strips(space)))
        known["shares"] = [share for share in found if share is not None]
    return known["shares"]


class InParts:
    """A `Solver` that hands each part to one of `solvers`, which are on the `strips` of the space."""

    def __init__(self, space: Space, resolution: Resolution, solvers: list[Solver]) -> None:
        self.space = space
        self.resolution = resolution
        self.solvers = solvers

    def smooth_at(self, plan: Plan, movement: Movement) -> "InParts":
        solvers = list(self.solvers)
        for share in shares(plan, self.space):
            solvers[share.number] = solvers[share.number].smooth_at(share.plan, movement.at(share.groups, share.spans))
        return self if solvers == self.solvers else InParts(self.space, self.resolution, solvers)

    def cost(self, plan: Plan) -> float:
        return sum(self.solvers[share.number].cost(share.plan) for share in shares(plan, self.space))

    def finer(self, plan: Plan) -> dict[str, tuple[Resolution, Resolution]]:
        share = shares(plan, self.space)[0]
        return self.solvers[share.number].finer(share.plan)

    def probabilities(self, plan: Plan, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        probability = np.empty(len(plan.segments))
        for share in shares(plan, self.space):
            probability[share.rows] = self._solve(share, movement, hazards, gradient)
        return probability

    def _solve(self, share: Share, movement: Movement, hazards: Hazards, gradient: Gradient | None) -> np.ndarray:
        solver = self.solvers[share.number]
        indices = share.in_hazards()
        moving = movement.at(share.groups, share.spans)
        catching = Hazards(*(array[index] for array, index in zip(hazards, indices, strict=True)))
        if gradient is None:
            return solver.probabilities(share.plan, moving, catching, None)
        own = Gradient(
            lambda segments, probability: gradient.by_probability(share.rows[segments], probability),
            moving.zeros(),
            catching.zeros(),
            None if gradient.indicators is None else np.zeros(solver.space.size),
        )
        probability = solver.probabilities(share.plan, moving, catching, own)
        for whole, by_own in zip(gradient.movement, own.movement, strict=True):
            whole[share.groups, share.spans] += by_own
        for whole, by_own, index in zip(gradient.hazards, own.hazards, indices, strict=True):
            whole[index] += by_own
        if gradient.indicators is not None:
            gradient.indicators[strips(self.space)[share.number].unknowns] += own.indicators
        return probability
