"""The steps that every column takes: the stretches of time, and the modes that each search or open trap acts on."""

from functools import cached_property

import numpy as np

from fem_diffusion.fem.rational import exponential
from fem_diffusion.fem.window import STRETCH_PAIRS
from fem_diffusion.kernels.between_arrays import BLOCK, PHASES, SEARCH, STRETCH, Steps
from fem_diffusion.kernels.dense import COMPLEX
from fem_diffusion.kernels.sinks import Ends, Offsets
from fem_diffusion.kernels.vectors import LANES
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.study.timeline import ranges


def stretch_poles() -> tuple[np.ndarray, np.ndarray]:
    """The ζ and c of exp(-u) ≈ Re Σ c / (ζ + u), one in each lane. Spare lanes have no residue."""
    shifts, residues = exponential(STRETCH_PAIRS)
    spare = (0, LANES - STRETCH_PAIRS)
    return np.pad(shifts, spare, mode="edge"), np.pad(residues, spare)


def first_spans(plan: Plan) -> np.ndarray:
    """The first span of each stretch. Spans are joined wherever only the sums of their rates matter."""
    timeline = plan.timeline
    layout = plan.layout
    movement_changes = np.diff(layout.movement_kind, prepend=-1) != 0
    loss_changes = np.diff(layout.loss_kind, prepend=-1) != 0
    activity_changes = np.diff(timeline.spans.activity, prepend=-1) != 0
    trapped = np.isin(np.arange(len(movement_changes)), timeline.trapping.span)
    begins = trapped & (movement_changes | loss_changes | activity_changes)
    begins |= layout.homing & movement_changes
    begins[timeline.spans_before[:-1]] = True
    return np.flatnonzero(begins)


class Schedule:
    """That of a plan, with `count` modes on each piece of a site: of all the sites, or of a cluster of `sites`.

    An *action* is one mode in one step that searches it or has a trap open on it.
    """

    def __init__(self, plan: Plan, count: int, sites: tuple[int, ...] | None = None) -> None:
        self.plan = plan
        self.count = count
        pieces = plan.pieces
        timeline = plan.timeline
        self.sites = np.arange(plan.places.sites) if sites is None else np.array(sites)
        self._pieces = np.flatnonzero(np.isin(pieces.site, self.sites))
        piece = np.repeat(self._pieces, count)
        self.habitat = pieces.habitat[piece]
        """Of each mode."""
        self.root = np.where(np.arange(len(piece)) % count == 0, np.sqrt(pieces.area[piece]), 0.0)
        """The integral of each mode, which is 0 unless it is its piece's constant."""
        self.size = len(piece) + plan.layout.homing
        """The number of modes. With homing, the last is the whole landscape."""
        is_own = np.repeat(np.isin(pieces.site[pieces.site >= 0], self.sites), count)
        self.among_all = np.flatnonzero(np.append(is_own, plan.layout.homing))
        """The number of each mode among those of all the sites."""

        self.first_span = first_spans(plan)
        self.stretch_of_span = np.searchsorted(self.first_span, np.arange(len(timeline.spans.start)), "right") - 1
        self.step_after = PHASES * np.searchsorted(self.first_span, timeline.spans_before)
        """The first step after each instant's searches."""
        self.rests = bool((np.add.reduceat(timeline.spans.activity, self.first_span) == 0).any())
        """Whether a stretch has no activity."""

        # The instant at which a catch in each step and site is recorded, or -1.
        recorded = np.full((PHASES * len(self.first_span), plan.places.sites), -1)
        trapping = timeline.trapping
        recorded[PHASES * self.stretch_of_span[trapping.span] + STRETCH, trapping.site] = trapping.emptied
        search_step = self.step_after[timeline.search_instant] - PHASES + SEARCH
        recorded[search_step, timeline.search_site] = timeline.search_instant
        step, mode = np.nonzero(recorded[:, pieces.site[piece]] >= 0)
        self.step = np.ascontiguousarray(step)
        """Of each action, as are `mode`, `site` and `instant`."""
        self.mode = np.ascontiguousarray(mode)
        self.site = pieces.site[piece][mode]
        self.instant = recorded[step, self.site]
        self.first_action = np.searchsorted(step, np.arange(len(recorded) + 1))
        """Of each step."""

        self.ends = self._ends()
        is_stretch = np.arange(len(recorded)) % PHASES == STRETCH
        self.sources = np.diff(self.first_action) + is_stretch * self.ends.row.shape[1]
        """The number of modes on which each step adds a source."""
        opened = np.diff(self.first_action)[STRETCH::PHASES]
        self.factor_entries = opened * (opened + 1) // 2 + (opened + 1) * len(self.ends.border)
        """By stretch."""
        self.has_sinks = bool(self.factor_entries.any())
        """Whether there are traps or homing."""
        self._for_nodes: dict[int, tuple[Offsets, Steps]] = {}

    def release(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sources that spread one animal over each site: the index into `sites`, the mode and the amount."""
        owner, piece = self.plan.places.parts(sites)
        mode = np.searchsorted(self._pieces, piece) * self.count
        return owner, mode, self.plan.places.share[piece] / self.root[mode]

    def _ends(self) -> Ends:
        if not self.plan.layout.homing:
            return Ends(np.empty(0, np.int64), np.empty((1, 0), np.int64), np.empty((1, 0)))
        owner, mode, amount = self.release(self.sites)
        site = self.sites[owner]
        position = np.arange(len(site)) - np.searchsorted(site, site)
        shape = (self.plan.places.sites + 1, position.max() + 1)
        ends = Ends(np.append(self.size - 1, mode), np.zeros(shape, np.int64), np.zeros(shape))
        ends.row[site, position] = 1 + np.arange(len(site))
        ends.amount[site, position] = amount
        ends.amount[-1, 0] = 1
        return ends

    def catches(self, instant: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The actions whose catch is recorded at some instants and sites: the index into those, and the action."""
        actions, keys = self._catching
        wanted = instant * self.plan.places.sites + site
        owner, index = ranges(np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, "right"))
        return owner, actions[index]

    @cached_property
    def _catching(self) -> tuple[np.ndarray, np.ndarray]:
        actions = np.flatnonzero(self.root[self.mode])
        keys = self.instant[actions] * self.plan.places.sites + self.site[actions]
        order = np.argsort(keys, kind="stable")
        return actions[order], keys[order]

    @cached_property
    def next_source(self) -> np.ndarray:
        """For each step, the first from there on that adds a source."""
        steps = np.arange(len(self.sources))
        return np.minimum.accumulate(np.where(self.sources > 0, steps, len(steps))[::-1])[::-1]

    @cached_property
    def opened_kind(self) -> np.ndarray:
        """Stretches with the same number have the same traps open."""
        kinds: dict[bytes, int] = {}
        opened = (self.mode[self.actions_of(stretch)].tobytes() for stretch in range(len(self.first_span)))
        return np.array([kinds.setdefault(modes, len(kinds)) for modes in opened])

    def actions_of(self, stretch: int) -> slice:
        """Those of the traps that are open in a stretch."""
        step = PHASES * stretch + STRETCH
        return slice(self.first_action[step], self.first_action[step + 1])

    @cached_property
    def room(self) -> int:
        """The length of the longest list of offsets that a step needs."""
        return int(max(BLOCK * (self.sources.max() + 1), self.factor_entries.max(), self.size + 1))

    def tape_start(self, nodes: int) -> np.ndarray:
        """See `Steps`. A search tapes its sources, and a stretch its fields and its σ."""
        taped = -(-self.sources // LANES) * LANES
        taped[STRETCH::PHASES] = self.size * nodes + self.sources[STRETCH::PHASES] * COMPLEX
        return np.append(0, np.cumsum(taped))

    def for_nodes(self, nodes: int) -> tuple[Offsets, Steps]:
        """What the kernels take, for a response with so many nodes."""
        if nodes not in self._for_nodes:
            counting = np.arange(max(self.room, nodes))
            offsets = Offsets(counting, counting * COMPLEX, counting * nodes, counting[: self.size] * self.size * nodes)
            shifts, residues = stretch_poles()
            poles = np.array([residues, 1 / shifts, residues / shifts])
            in_lanes = np.hstack([poles.real, poles.imag]).ravel()
            self._for_nodes[nodes] = offsets, Steps(self.first_action, self.mode, self.tape_start(nodes), in_lanes)
        return self._for_nodes[nodes]
