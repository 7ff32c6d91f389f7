"""Animals that differ in ways that are not seen: classes, and the nodes of a quadrature over an animal's own effect.

Both are *components* of a mixture. A history's likelihood is the sum, over the components, of the component's share
times the product of the history's segments in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_diffusion.fem.space import Pieces
from fem_diffusion.inference.objective.interface import Point, Units, Wrapper
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.layout import Layout


def plan_in_classes(data: StudyData, layout: Layout, pieces: Pieces, components: int) -> Plan:
    """A study's segments in the first component, where `layout` puts every animal, and then again in each other."""
    segments = Segments.of(data, layout, pieces)
    if components > 1:
        groups = segments.group + np.arange(components)[:, None]
        segments = segments.chosen(np.tile(np.arange(len(segments)), components), groups.ravel())
    return Plan(segments, layout)


@dataclass(frozen=True, eq=False)
class Histories:
    """The distinct histories of a `plan_in_classes`."""

    segments: sparse.csr_array
    """(histories, the segments of one component): 1 where the history has the segment."""
    history: np.ndarray
    """Each individual's."""
    example: np.ndarray
    """An individual with each."""
    units: Units

    @classmethod
    def of(cls, plan: Plan, components: int, kind: np.ndarray) -> "Histories":
        """Animals of one `kind` have the same shares."""
        by_animal = sparse.csr_array(plan.segments.animals[: len(plan.segments) // components].T)
        by_animal.sort_indices()
        own_segments = np.split(by_animal.indices, by_animal.indptr[1:-1])
        numbers: dict[tuple[int, bytes], int] = {}
        keys = ((one, segments.tobytes()) for one, segments in zip(kind.tolist(), own_segments, strict=False))
        history = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)
        _, example, count = np.unique(history, return_index=True, return_counts=True)
        animals = sparse.csr_array((np.ones(len(history)), (history, np.arange(len(history)))))
        return cls(by_animal[example], history, example, Units(count.astype(float), animals))

    def mixed(self, logs: np.ndarray, log_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each history's log-likelihood, and as (components, histories) its chance of each component.

        `logs` are the segments', and `log_shares` is (components, individuals).
        """
        joint = (self.segments @ logs.reshape(len(log_shares), -1).T).T + log_shares[:, self.example]
        with np.errstate(all="ignore"):
            total = np.logaddexp.reduce(joint, axis=0)
            return total, np.exp(joint - total)

    def segment_weights(self, expected: np.ndarray) -> np.ndarray:
        """The number of animals with each segment, from that with each component and history."""
        return np.asarray(expected @ self.segments).ravel()


@dataclass(frozen=True, eq=False)
class Mixture(Wrapper):
    """Its units are histories, and those of `inner` are their segments in every component."""

    design: Design
    histories: Histories

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        histories = self.histories
        log_shares = self.design.log_shares(theta)
        logs, chances = histories.mixed(self.inner(theta, self.inner.units.count).logs, log_shares)
        loglik = float(weights @ logs)
        if not gradient:
            return Point(loglik, logs, np.empty(0))

        # Fisher's identity: the gradient is the expected one of the log-likelihood with the components known.
        within = self.inner(theta, histories.segment_weights(weights * chances), gradient=True).gradient
        by_odds = np.zeros(log_shares.shape)
        by_odds[:, histories.example] = weights * (chances - np.exp(log_shares[:, histories.example]))
        return Point(loglik, logs, within + self.design.pull(None, by_odds))

    @property
    def units(self) -> Units:
        return self.histories.units
