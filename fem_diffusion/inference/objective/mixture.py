"""Whole histories of animals in unseen classes: the sum over classes of the share times the product of segments."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_diffusion.fem.space import Pieces
from fem_diffusion.inference.units import Units
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout


def plan_in_classes(data: StudyData, layout: Layout, pieces: Pieces, classes: int) -> Plan:
    """A study's segments in the first class, where `layout` puts every animal, and then again in each other class."""
    segments = Segments.of(data, layout, pieces)
    if classes > 1:
        groups = segments.group + np.arange(classes)[:, None]
        segments = segments.chosen(np.tile(np.arange(len(segments)), classes), groups.ravel())
    return Plan(segments, layout)


@dataclass(frozen=True, eq=False)
class Histories:
    """The distinct histories of a `plan_in_classes`."""

    segments: sparse.csr_array
    """(histories, the segments of one class): 1 where the history has the segment."""
    history: np.ndarray
    """Each individual's."""
    example: np.ndarray
    """An individual with each."""
    units: Units

    @classmethod
    def of(cls, plan: Plan, classes: int, kind: np.ndarray) -> "Histories":
        """Animals of one `kind` have the same shares."""
        by_animal = sparse.csr_array(plan.segments.animals[: len(plan.segments) // classes].T)
        by_animal.sort_indices()
        seen: dict[tuple[int, bytes], int] = {}
        own = zip(kind.tolist(), np.split(by_animal.indices, by_animal.indptr[1:-1]), strict=False)
        history = np.array([seen.setdefault((one, row.tobytes()), len(seen)) for one, row in own], dtype=int)
        _, example, count = np.unique(history, return_index=True, return_counts=True)
        animals = sparse.csr_array((np.ones(len(history)), (history, np.arange(len(history)))))
        return cls(by_animal[example], history, example, Units(count.astype(float), animals))

    def mixed(self, logs: np.ndarray, log_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each history's log-likelihood, and as (classes, histories) its chance of each class.

        `logs` are the segments', and `log_shares` is (classes, individuals).
        """
        joint = (self.segments @ logs.reshape(len(log_shares), -1).T).T + log_shares[:, self.example]
        total = np.logaddexp.reduce(joint, axis=0)
        return total, np.exp(joint - total)

    def segment_weights(self, expected: np.ndarray) -> np.ndarray:
        """The number of animals with each segment, from that with each class and history."""
        return np.asarray(expected @ self.segments).ravel()
