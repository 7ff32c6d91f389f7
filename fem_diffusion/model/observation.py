"""How an animal is missed or caught: Eq. 3–5.

Every way of catching gives a *hazard*: an animal that is in the site all along stays free with the chance exp(-hazard).
The solvers know nothing else of it. So a new way is a function from the rates to hazards, and its gradient.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fem_diffusion.study.rates import Rates
from fem_diffusion.study.timeline import Timeline

_SURE = 40.0
"""The greatest hazard of a search. It keeps p = 1 finite, and is missed once in 2e17 times."""


def search_hazard(logit_p: np.ndarray, effort: np.ndarray) -> np.ndarray:
    """Minus the log of (1 - p) ** effort, the factor by which a fruitless search thins its site (Eq. 4)."""
    return np.asarray(np.minimum(effort * np.logaddexp(0, logit_p), _SURE))


def trap_hazard(log_rate: np.ndarray, timeline: Timeline) -> np.ndarray:
    """rate × effort × time, whatever the activity."""
    trapping = timeline.trapping
    return np.asarray(np.exp(log_rate) * trapping.effort * timeline.spans.length[trapping.span])


def caught_at_rest(hazard: np.ndarray, dying: np.ndarray | float = 0.0) -> np.ndarray:
    """The chance that an animal that does not move is caught before it dies. For a search this is p, as in Eq. 3."""
    return np.asarray(hazard * mean_survival(hazard + dying))


def mean_survival(loss: np.ndarray) -> np.ndarray:
    """The mean of exp(-loss t) for t from 0 to 1."""
    return np.asarray(np.divide(-np.expm1(-loss), loss, out=np.ones_like(loss), where=loss > 0))


class Hazards(NamedTuple):
    """Of each group, by site. A last column of zeros serves the ground outside the sites, whose number is -1.

    Also the shape of a gradient.
    """

    searches: np.ndarray
    """(groups, instants, sites + 1)"""
    traps: np.ndarray
    """(groups, spans, sites + 1)"""

    @classmethod
    def of(cls, rates: Rates, timeline: Timeline, sites: int) -> "Hazards":
        groups = len(rates.p)
        trapping = timeline.trapping
        searches = np.zeros((groups, len(timeline.instants), sites + 1))
        searches[:, timeline.search_instant, timeline.search_site] = search_hazard(rates.p, timeline.effort)
        traps = np.zeros((groups, len(timeline.spans.start), sites + 1))
        traps[:, trapping.span, trapping.site] = trap_hazard(rates.rate, timeline)
        return cls(searches, traps)

    def zeros(self) -> "Hazards":
        """An empty gradient."""
        return Hazards(np.zeros(self.searches.shape), np.zeros(self.traps.shape))

    def add_gradient(self, by_hazards: "Hazards", rates: Rates, timeline: Timeline, gradient: Rates) -> None:
        """Add a gradient in the hazards to one in the rates."""
        search = (slice(None), timeline.search_instant, timeline.search_site)
        below_limit = self.searches[search] < _SURE
        gradient.p[:] += by_hazards.searches[search] * timeline.effort * expit(rates.p) * below_limit
        trap = (slice(None), timeline.trapping.span, timeline.trapping.site)
        gradient.rate[:] += by_hazards.traps[trap] * self.traps[trap]
