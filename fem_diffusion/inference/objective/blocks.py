"""Which random effects meet in the likelihood.

Two effects meet if some animal has both. Effects that meet, directly or through others, form a *block*, and given the
fixed coefficients the blocks are independent. Each species is a block. Effects of sites or days, which cross the
animals, join all into one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_diffusion.inference.objective.interface import Units
from fem_diffusion.study.design import Design


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of a design. One without random effects is a single block."""

    of_effect: np.ndarray
    of_animal: np.ndarray

    @classmethod
    def single(cls, design: Design) -> "Blocks":
        return cls(np.zeros(design.size - design.free, int), np.zeros(len(design.first_group), int))

    @classmethod
    def of(cls, design: Design) -> "Blocks":
        if not design.effects or any(effect.crosses_animals for effect in design.effects):
            return cls.single(design)
        # (terms, groups): where each group's effects are, among all the effects.
        owned = np.array([one.part.start - design.free + one.level_of_group(design.groups) for one in design.effects])
        first = np.broadcast_to(owned[0], owned.shape)
        size = design.size - design.free
        meetings = sparse.coo_array((np.ones(owned.size), (first.ravel(), owned.ravel())), shape=(size, size))
        of_effect = connected_components(meetings, directed=False)[1]
        return cls(of_effect, of_effect[owned[0, design.first_group]])

    @classmethod
    def independent(cls, design: Design) -> "Blocks":
        """Those that are independent with the effects integrated out too. A phylogeny relates them all."""
        related = any(effect.correlation is not None for effect in design.effects)
        return cls.single(design) if related else cls.of(design)

    def __len__(self) -> int:
        return int(self.of_animal.max()) + 1

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The effects of each."""
        return [np.flatnonzero(self.of_effect == block) for block in range(len(self))]

    def of_unit(self, units: Units) -> np.ndarray:
        """The block of each segment or history."""
        return np.asarray(self.of_animal[units.animals.indices[units.animals.indptr[:-1]]])

    def as_units(self) -> Units:
        animals = len(self.of_animal)
        members = sparse.csr_array((np.ones(animals), (self.of_animal, np.arange(animals))))
        return Units(np.ones(len(self)), members, are_groups=True)
