"""All that a likelihood can work out before it sees parameter values or a mesh's size."""

from fem_diffusion.fem.space import Pieces
from fem_diffusion.likelihood.schedule import Schedule
from fem_diffusion.likelihood.segments import Segments
from fem_diffusion.likelihood.sweeps import Packer, Sweep, still_terms
from fem_diffusion.study.data import StudyData
from fem_diffusion.study.rates import Layout


class Plan:
    """A study's segments and schedule under one model's layout."""

    def __init__(self, data: StudyData, layout: Layout, pieces: Pieces) -> None:
        self.timeline, self.pieces = layout.timeline, pieces
        self.groups = int(layout.group.max()) + 1
        self.segments = Segments.of(data, layout)
        self.schedule = Schedule.of(layout)
        self.still = still_terms(self.segments, self.schedule, pieces)
        self._sweeps: dict[int | None, list[list[Sweep]]] = {}

    def sweeps(self, width: int | None) -> list[list[Sweep]]:
        """Each group's sweeps, in blocks of `width` lanes."""
        if width not in self._sweeps:
            packer = Packer(self.segments, self.timeline, self.schedule, self.pieces)
            self._sweeps[width] = [packer.sweeps(group, width) for group in range(self.groups)]
        return self._sweeps[width]
