"""The columns that give the segments' probabilities, packed into sweeps.

Forwards in time, a column is a release, and it is read wherever one of its animals was caught next. Backwards in time,
with every chance of a capture as a source, one column gives each release's chance of being seen again. That column
serves a whole group, or with homing all of the group's animals that share a home.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_diffusion.kernels.between import run_sweep
from fem_diffusion.kernels.between_arrays import (
    BLOCK,
    LISTS,
    PHASES,
    SEARCH,
    STRETCH,
    Coefficients,
    Sums,
    Taps,
    Work,
)
from fem_diffusion.kernels.between_arrays import Columns as KernelColumns
from fem_diffusion.kernels.between_arrays import Sweep as KernelSweep
from fem_diffusion.kernels.dense import COMPLEX
from fem_diffusion.kernels.vectors import scratch
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.sites.schedule import Schedule
from fem_diffusion.likelihood.solver import ByProbability
from fem_diffusion.study.timeline import ranges

USUAL_NODES = 24
"""The number of nodes at which costs and tapes are judged."""
SWEEP_COST = 1e8
"""Operations in one sweep. Smaller sweeps share out better among threads, and larger ones fill their blocks better."""
_USUAL_TAPE = 3e6
"""Doubles in a sweep's tape. So few stay in the cache."""
_LONGEST_TAPE = 2e7
"""Doubles that a tape may take for the sake of having enough columns."""
_MANY_COLUMNS = 256
_WAITING = 3
"""A sweep waits for memory about as long as so many more columns would take."""
_SEARCH_SLOWER = 2
"""Costs stand for time, and a search's product runs at about half the rate of the other kernels."""
_KEPT = 20
"""Teams that are kept, besides one for each group."""
_FEW = 0.25
"""The share of the modes up to which it is quicker to take them one by one than to take all in a block."""
_NO_TAPE = np.empty(0)


class _Taps(NamedTuple):
    """Inputs or readouts, in any order."""

    column: np.ndarray
    step: np.ndarray
    slot: np.ndarray
    weight: np.ndarray
    segment: np.ndarray
    """The segment to whose probability a read-out adds. Inputs have none."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """Columns that go through the steps together."""

    schedule: Schedule
    direction: int
    group: np.ndarray
    first: np.ndarray
    last: np.ndarray
    last_but_one: np.ndarray
    home: np.ndarray
    row: np.ndarray
    inputs: Taps
    readouts: Taps
    """Their values are their weights in the segments' probabilities."""
    readout_segment: np.ndarray
    """Indices into `segments`."""
    segments: np.ndarray
    cost: float

    def run(
        self,
        response: np.ndarray,
        coefficients: Coefficients,
        probability: np.ndarray,
        by_probability: ByProbability | None,
        sums: Sums,
    ) -> None:
        """Add to the segments' probabilities, and with a `by_probability` to the `sums` of the gradient."""
        schedule = self.schedule
        nodes = response.shape[2]
        offsets, steps = schedule.for_nodes(nodes)
        tape_end = np.cumsum(steps.tape_start[self.last + 1] - steps.tape_start[self.first])
        tape = _NO_TAPE if by_probability is None else scratch("tape", int(tape_end[-1]))
        tape_at_step_0 = tape_end - steps.tape_start[self.last + 1]
        columns = KernelColumns(
            self.group, self.first, self.last, self.last_but_one, self.home, self.row, tape_at_step_0
        )
        ends = schedule.ends if schedule.has_sinks else None
        shared = (response.reshape(-1), offsets, steps, ends, coefficients, columns)
        work = self._work(nodes)

        forwards = self.direction > 0
        readings = np.empty(len(self.readout_segment))
        primal = KernelSweep(self.direction, False, self.last if forwards else self.first, tape)
        run_sweep(*shared, primal, self.inputs, self.readouts._replace(value=readings), work, sums)
        probability[self.segments] += np.bincount(self.readout_segment, self.readouts.value * readings)
        if by_probability is None:
            return

        seeds = self.readouts.value * by_probability(self.segments, probability[self.segments])[self.readout_segment]
        adjoint = KernelSweep(-self.direction, True, schedule.next_source[self.first] if forwards else self.last, tape)
        run_sweep(*shared, adjoint, self.readouts._replace(value=seeds), self.inputs, work, sums)

    def _work(self, nodes: int) -> Work:
        schedule = self.schedule
        states = len(self.first) * schedule.size * nodes
        return Work(
            fields=scratch("fields", states),
            amounts=scratch("amounts", states),
            sources=scratch("sources", max(schedule.room * COMPLEX, len(self.first) * schedule.size)),
            added=scratch("added", BLOCK * (int(schedule.sources.max()) + 1) * nodes),
            outer=scratch("outer", schedule.room * COMPLEX),
            alive=np.empty(len(self.first), np.int64),
            lists=np.empty((LISTS, max(schedule.room, len(self.first))), np.int64),
        )


class Team:
    """Groups whose columns are swept together, so that one pass over W serves them all."""

    def __init__(self, schedule: Schedule, groups: np.ndarray) -> None:
        self.schedule = schedule
        self.groups = groups
        self._segments = segments = schedule.plan.segments
        self._home = np.zeros(len(segments), int) if segments.home is None else segments.home
        self._start = schedule.step_after[segments.release_instant]

        # Operations for one column: in each step's product with W, and in all before each step.
        self._product = 2.0 * USUAL_NODES * schedule.size * schedule.sources
        self._product[SEARCH::PHASES] *= _SEARCH_SLOWER
        by_step = self._product + 4.0 * USUAL_NODES * schedule.size
        sinks = schedule.sources[STRETCH::PHASES]
        by_step[STRETCH::PHASES] += sinks * (4.0 * COMPLEX * USUAL_NODES + 8.0 * COMPLEX * sinks)
        self._cost_before = np.append(0, np.cumsum(by_step))
        factoring = (schedule.factor_entries * COMPLEX * (2.0 * USUAL_NODES + 3.0 * sinks)).sum()

        own = np.flatnonzero(np.isin(segments.group, groups) & np.isin(segments.release_place, schedule.sites))
        own = own[np.argsort(self._start[own], kind="stable")]
        self.sweeps: list[Sweep] = []
        self._add_recaptured(own[segments.place[own] >= 0])
        self._add_lost(own[segments.place[own] < 0])
        self.cost = float(sum(sweep.cost for sweep in self.sweeps) + factoring)
        """In operations, with `USUAL_NODES`."""

    def _add_recaptured(self, chosen: np.ndarray) -> None:
        schedule = self.schedule
        segments = self._segments
        owner, action = schedule.catches(segments.instant[chosen], segments.place[chosen])
        after_release = schedule.step[action] > self._start[chosen[owner]]
        segment = chosen[owner[after_release]]
        keys = self._start[segment] * len(segments) + segments.release[segment]
        _, leader, column = np.unique(keys, return_index=True, return_inverse=True)
        leader = segment[leader]
        inputs = self._releases(np.arange(len(leader)), leader)
        self._pack(1, leader, inputs, self._catches(column, action[after_release], segment))

    def _add_lost(self, chosen: np.ndarray) -> None:
        schedule = self.schedule
        catching = np.flatnonzero(schedule.root[schedule.mode])
        chosen = chosen[self._start[chosen] < schedule.step.max(initial=0)]
        keys = self._segments.group[chosen] * schedule.plan.places.sites + self._home[chosen]
        _, earliest, column = np.unique(keys, return_index=True, return_inverse=True)
        leader = chosen[earliest]
        first = np.searchsorted(schedule.step[catching], self._start[leader])
        owner, index = ranges(first, np.full(len(leader), len(catching)))
        readouts = self._releases(column, chosen)
        # The probability is 1 less the chance of being seen again.
        self._pack(
            -1, leader, self._catches(owner, catching[index], leader[owner]), readouts._replace(weight=-readouts.weight)
        )

    def _releases(self, column: np.ndarray, segment: np.ndarray) -> _Taps:
        owner, mode, amount = self.schedule.release(self._segments.release_place[segment])
        return _Taps(column[owner], self._start[segment[owner]], mode, amount, segment[owner])

    def _catches(self, column: np.ndarray, action: np.ndarray, segment: np.ndarray) -> _Taps:
        schedule = self.schedule
        step = schedule.step[action]
        return _Taps(column, step, action - schedule.first_action[step], -schedule.root[schedule.mode[action]], segment)

    def _last_but_one(self, last: np.ndarray, readouts: _Taps) -> np.ndarray:
        """See `kernels.between_arrays.Columns`. Most columns are short, so this saves much of their work."""
        schedule = self.schedule
        adding = np.flatnonzero(schedule.sources)
        before = np.append(-1, adding)[np.searchsorted(adding, last)]
        final = readouts.step == last[readouts.column]
        catches = np.bincount(readouts.column[final], minlength=len(last))
        distinct = np.unique(readouts.column[final] * schedule.size + readouts.slot[final]) // schedule.size
        few = (catches == np.bincount(distinct, minlength=len(last))) & (catches <= schedule.size * _FEW)
        return np.where(few & (last % PHASES == SEARCH) & (before % PHASES == SEARCH), before, -1)

    def _pack(self, direction: int, leader: np.ndarray, inputs: _Taps, readouts: _Taps) -> None:
        """Cut some columns into sweeps. `leader` is a segment of each."""
        if not len(leader):
            return
        first = self._start[leader]
        last = first.copy()
        for taps in (inputs, readouts):
            np.maximum.at(last, taps.column, taps.step)
        row_start = np.append(0, np.cumsum(last - first + 1))
        row = row_start[:-1] - first
        inputs, first_input = _sorted_by_row(inputs, row, row_start[-1])
        readouts, first_readout = _sorted_by_row(readouts, row, row_start[-1])

        cost = self._cost_before[last + 1] - self._cost_before[first] - self._product[last]
        last_but_one = self._last_but_one(last, readouts) if direction > 0 else np.full(len(last), -1)
        cost -= np.where(last_but_one > first, self._product[last_but_one], 0)
        cuts = _cuts(self.schedule, first, last, cost)
        group = np.searchsorted(self.groups, self._segments.group[leader])
        for begin, end in zip([0, *cuts], [*cuts, len(leader)], strict=True):
            rows = slice(row_start[begin], row_start[end] + 1)
            own_readouts = slice(first_readout[rows][0], first_readout[rows][-1])
            segments, readout_segment = np.unique(readouts.segment[own_readouts], return_inverse=True)
            sweep = Sweep(
                self.schedule,
                direction,
                group[begin:end],
                first[begin:end],
                last[begin:end],
                last_but_one[begin:end],
                self._home[leader[begin:end]],
                row[begin:end] - row_start[begin],
                _kernel_taps(inputs, first_input[rows]),
                _kernel_taps(readouts, first_readout[rows]),
                readout_segment,
                segments,
                float(cost[begin:end].sum() + _WAITING * cost[begin:end].max()),
            )
            self.sweeps.append(sweep)


class Teams:
    """Those of a plan, with `count` modes on each piece of a site. Each is made when it is first needed."""

    def __init__(self, plan: Plan, count: int, sites: tuple[int, ...] | None = None) -> None:
        self.schedule = plan.prepared(Schedule, count) if sites is None else Schedule(plan, count, sites)
        self._known: dict[bytes, Team] = {}

    def of(self, groups: np.ndarray) -> list[Team]:
        """For ascending groups that share a response. With traps or homing each needs factors of its own."""
        return [self._team(members) for members in (groups[:, None] if self.schedule.has_sinks else [groups])]

    def _team(self, groups: np.ndarray) -> Team:
        key = groups.tobytes()
        known = self._known
        if key not in known:
            room = _KEPT + self.schedule.plan.groups
            known = self._known = dict([*known.items(), (key, Team(self.schedule, groups))][-room:])
        return known[key]


def _cuts(schedule: Schedule, first: np.ndarray, last: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The columns at which new sweeps begin."""
    tape_start = schedule.tape_start(USUAL_NODES)
    tape = tape_start[last + 1] - tape_start[first]
    part = np.maximum(cost / SWEEP_COST, tape / _USUAL_TAPE)
    # A sweep reads all of W in each step. The larger that is, the more columns should share the wait.
    least_columns = np.clip(schedule.size, 2 * BLOCK, _MANY_COLUMNS)
    part = np.maximum(np.minimum(part, 1 / least_columns), tape / _LONGEST_TAPE)
    return np.flatnonzero(np.diff(np.floor(np.cumsum(part) - part))) + 1


def _sorted_by_row(taps: _Taps, row_at_step_0: np.ndarray, rows: int) -> tuple[_Taps, np.ndarray]:
    """The taps by column and step, and the first of them in each row."""
    row = row_at_step_0[taps.column] + taps.step
    order = np.argsort(row, kind="stable")
    return _Taps(*(array[order] for array in taps)), np.append(0, np.cumsum(np.bincount(row, minlength=rows)))


def _kernel_taps(taps: _Taps, first: np.ndarray) -> Taps:
    own = slice(first[0], first[-1])
    return Taps(first - first[0], taps.slot[own], taps.weight[own])
