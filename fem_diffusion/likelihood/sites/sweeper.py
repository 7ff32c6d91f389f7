"""All the sweeps of one cluster of sites in one evaluation, shared out among the threads."""

import math

import numpy as np

from fem_diffusion.kernels.between_arrays import Sums
from fem_diffusion.kernels.vectors import scratch
from fem_diffusion.likelihood.sites.coefficients import StepRates, TeamSteps
from fem_diffusion.likelihood.sites.sweeps import Team, Teams
from fem_diffusion.likelihood.solver import ByProbability
from fem_diffusion.threads import thread_map

SHARE_COST = 4e7
"""Operations that are worth a thread of their own."""
_COPY_COST = 200
"""Operations, for each double of W, that are worth another copy of the gradient in W."""
_MOST_SHARES = 8
"""Into which the sweeps of one response are cut. That must not depend on the threads, or the rounding would."""


def _cut(costs: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to `count` runs of indices, with about equal costs."""
    middle = np.cumsum(costs) - costs / 2
    share = np.floor(middle * count / (costs.sum() + 1))
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(share)) + 1)


class Sweeper:
    """It adds to the segments' `probability`, and with `by_probability` to the gradient that its `rates` hold."""

    def __init__(
        self, teams: Teams, rates: StepRates, probability: np.ndarray, by_probability: ByProbability | None
    ) -> None:
        self.teams = teams
        self.rates = rates
        self._probability = probability
        self._by_probability = by_probability

    def run(self, groups: np.ndarray, response: np.ndarray, nodes: np.ndarray, *, in_response: bool) -> np.ndarray:
        """Sweep some groups that share W, and return the gradient in W. That is empty unless `in_response`."""
        teams = self.teams.of(groups)
        costs = np.array([team.cost for team in teams])
        copy_cost = _COPY_COST * response.size * in_response
        shares = 2 ** int(math.log2(np.clip(costs.sum() / max(SHARE_COST, copy_cost), 1, _MOST_SHARES)))
        # Threads take whole teams where there are enough, and else parts of each team's sweeps.
        runs = _cut(costs, shares) if len(costs) >= shares else [np.arange(len(costs))]
        parts = min(shares, max(len(team.sweeps) for team in teams) or 1) if len(runs) == 1 else 1
        by_response = scratch("gradient in the response", len(runs), parts, response.size * in_response)

        def sweep_run(run: int) -> None:
            by_response[run] = 0
            for index in runs[run]:
                self._sweep_team(teams[index], response, nodes, by_response[run])

        thread_map(sweep_run, range(len(runs)))
        if not in_response:
            return np.empty(0)
        total, *others = by_response.reshape(-1, *response.shape)
        for other in others:
            total += other
        return np.asarray(total)

    def _sweep_team(self, team: Team, response: np.ndarray, nodes: np.ndarray, by_response: np.ndarray) -> None:
        """`by_response` has a row for each thread that may be used."""
        sweeps = team.sweeps
        if not sweeps:
            return
        steps = TeamSteps(self.rates, team.groups, response, nodes)
        parts = [np.arange(len(sweeps))]
        if len(by_response) > 1:
            parts = _cut(np.array([sweep.cost for sweep in sweeps]), len(by_response))

        def sweep_part(part: int) -> Sums:
            sums = steps.empty_sums(by_response[part])
            for index in parts[part]:
                sweeps[index].run(response, steps.coefficients, self._probability, self._by_probability, sums)
            return sums

        for sums in thread_map(sweep_part, range(len(parts))):
            if self._by_probability is not None:
                steps.add_gradient(sums)
