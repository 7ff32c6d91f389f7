"""What a study holds: its map, records, models and mesh."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import InputError
from fem_diffusion.inference.at_values import Evaluator
from fem_diffusion.inference.parameter_values import resolve_given
from fem_diffusion.inference.study_summary import summarise
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.store import save_mesh
from fem_diffusion.outputs import check_output
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.settings import read_numerics
from fem_diffusion.results.packing import rules
from fem_diffusion.study.data import Rule, StudyData
from fem_diffusion.study.joining import named
from fem_diffusion.study.parts import part_number, part_study, single


class StudyContents:
    """What a study holds. `fd.Study` adds the ways to make one, and all that can be done with it."""

    _data: StudyData

    @classmethod
    def _of(cls, data: StudyData) -> Self:
        study = cls.__new__(cls)
        study._data = data
        return study

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._data)

    @property
    def _mesh(self) -> Mesh:
        """The mesh that every computation starts from."""
        return self._evaluator.mesh

    @property
    def parts(self) -> list[str]:
        """The names of a joint study's parts. Any other study has none."""
        return [part.name for part in self._data.parts]

    def part(self, name: str) -> Self:
        """One part of a joint study, as an ordinary study with the joint study's models.

        Args:
            name: The part's name.

        Returns:
            A `Study`. Its formulas lack `part`, and whatever else is the same for the whole part.

        Example:
            >>> list(fd.Study.joint({"north": study, "south": study}).part("south").sites)
            ['A', 'B', 'C']
        """
        return self._of(part_study(self._data, part_number(self._data, name)))

    def with_mesh(self, **settings: object) -> Self:
        """The same study with other keys in its `[mesh]` table.

        Args:
            tolerance: The numerical error allowed in a log-likelihood.
            order: 1 for linear elements, 2 for quadratic.
            max_edge: The longest side of a triangle, in metres.
            refine: Whether to refine the mesh until the tolerance holds.
            max_triangles: The most triangles to refine to.
            file: A saved mesh or fit, whose mesh is used.

        Returns:
            A new `Study`. This one is unchanged.

        Example:
            >>> finer = study.with_mesh(tolerance=0.02)
        """
        problems: list[str] = []
        given = read_numerics(
            Keys({"mesh": settings}, None, path="", source=self._data.source, problems=problems), Path(".")
        )
        if problems:
            raise InputError(*problems)
        changed = {*settings, "refine"} if "file" in settings else set(settings)
        return self._of(
            replace(self._data, numerics=replace(self._data.numerics, **{key: getattr(given, key) for key in changed}))
        )

    def save_mesh(self, path: str | os.PathLike[str], at: object = None, *, overwrite: bool = False) -> None:
        """Save the starting mesh or, given values or a fit, the mesh refined for them.

        Args:
            path: The HDF5 file to write.
            at: The parameters: a dict of D, mu, k and p, a fit, or the path of either.
            overwrite: Whether to replace a file that is not an earlier output of the same kind.

        Example:
            >>> study.save_mesh("mesh.h5")
        """
        check_output(path, "mesh", overwrite=overwrite)
        given = None if at is None else resolve_given(at, single(self._data, "a mesh refined for values").landscape)
        save_mesh(path, self._mesh if given is None else self._evaluator.solve(given)[-1].solver.space.mesh)

    @property
    def habitats(self) -> dict[str, BaseGeometry]:
        """The habitats' outlines after any repair, in metres."""
        return dict(single(self._data, "the map").landscape.habitats)

    @property
    def sites(self) -> dict[str, BaseGeometry]:
        """The sites' outlines, in metres."""
        return dict(single(self._data, "the map").landscape.sites)

    @property
    def captures(self) -> pd.DataFrame:
        """The captures that are analysed, with each animal's covariates."""
        if self.parts:
            table = self._of_parts("captures")
            return table.assign(individual=list(map(named, table["part"], table["individual"])))
        records = self._data.records
        return self._labelled(records.captures.join(records.individuals, on="individual"))

    @property
    def searches(self) -> pd.DataFrame:
        """The searches that are analysed: `time, site, effort` and their covariates."""
        return self._of_parts("searches") if self.parts else self._labelled(self._data.records.searches)

    def _of_parts(self, table: str) -> pd.DataFrame:
        tables = [getattr(self.part(one.name), table).assign(part=one.name, **one.keys) for one in self._data.parts]
        return pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(time=[self._data.records.label(time) for time in table["time"]])

    @property
    def models(self) -> dict[str, dict[str, Rule]]:
        """By model, the rule for each parameter."""
        return {name: rules(model) for name, model in self._data.models.items()}

    @property
    def notes(self) -> list[str]:
        """Every repair and assumption made in reading the study."""
        return list(self._data.notes)

    @property
    def time_unit(self) -> str:
        """The name of one unit of time: "day" where the tables hold dates, or else the study's `data.time_unit`."""
        return self._data.records.unit

    def check(self) -> dict[str, Any]:
        """Check the models against the data, mesh the map, and summarise it all.

        Returns:
            What `check --json` prints: counts such as `individuals`, `captures` and `triangles`, the `habitats`' areas
            in m², `notes`, and the `warnings` among those.

        Example:
            >>> study.check()["sites"]
            3
        """
        return summarise(self._evaluator)

    def plot(self, ax: Any = None, *, mesh: bool = False) -> Any:
        """Draw the habitats, the sites and the moves between them.

        Args:
            ax: Matplotlib axes to draw in; by default a new figure.
            mesh: Whether to draw the starting mesh too.

        Returns:
            The Matplotlib figure.

        Example:
            >>> figure = study.plot()
        """
        from fem_diffusion.report.overview import plot_overview

        return plot_overview(single(self._data, "the map"), self._mesh if mesh else None, ax)

    def __repr__(self) -> str:
        data = self._data
        parts = f"{len(self.parts)} parts, " if self.parts else ""
        return (
            f"<Study: {parts}{len(data.records.individuals):,} animals, {len(data.landscape.sites):,} sites, "
            f"{len(data.landscape.habitats)} habitats; models {', '.join(data.models)}>"
        )
