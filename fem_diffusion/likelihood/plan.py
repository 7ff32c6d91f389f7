"""All that a likelihood can work out before it sees parameter values or a mesh's size."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from fem_diffusion.fem.space import Pieces
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.layout import Layout

Prepared = TypeVar("Prepared")
_KEPT = 12
"""Preparations that a plan holds at once. Only a strong drift, whose steps change with its value, needs so many."""


class Plan:
    """Some segments under one model's layout, and what the solvers have prepared for them."""

    def __init__(self, segments: Segments, layout: Layout) -> None:
        if layout.homing and segments.home is None:
            raise ValueError("With homing, the segments need their homes.")
        self.segments = segments
        self.layout = layout
        self.timeline = layout.timeline
        self.places = segments.places
        self.pieces = segments.places.pieces
        self.groups = int(segments.group.max(initial=0)) + 1
        self.counted_at: np.ndarray | None = None
        """In a mixture, the segments' logs from which their expected numbers of animals were worked out."""
        self._prepared: dict[Hashable, Any] = {}

    @classmethod
    def of(cls, data: StudyData, layout: Layout, pieces: Pieces) -> "Plan":
        """That of a study's own captures."""
        return cls(Segments.of(data, layout, pieces), layout)

    def prepared(self, prepare: Callable[..., Prepared], *arguments: Hashable) -> Prepared:
        """`prepare(self, *arguments)`, worked out once."""
        key = (prepare, *arguments)
        known = self._prepared
        if key not in known:
            known = self._prepared = dict(list(known.items())[-_KEPT:]) | {key: prepare(self, *arguments)}
        return known[key]
