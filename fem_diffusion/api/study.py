"""The study: a map, field records and models."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion import examples
from fem_diffusion.api.assessment import StudyAssessment
from fem_diffusion.api.fit import Fit
from fem_diffusion.api.likelihood import StudyLikelihood
from fem_diffusion.api.predictions import StudyPredictions
from fem_diffusion.api.uncertainty import StudyUncertainty
from fem_diffusion.batch import BatchOptions, spread
from fem_diffusion.errors import InputError, warn
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.inference.priors import study_priors
from fem_diffusion.mesh.store import save_mesh
from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.settings import read_numerics
from fem_diffusion.results.packing import rules
from fem_diffusion.study.data import Model, Rule, StudyData
from fem_diffusion.study.design import Design, check_model


def _each_model(data: StudyData, check: Any) -> None:
    problems: list[str] = []
    for name, model in data.models.items():
        try:
            check(data, model, name)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*dict.fromkeys(problems))


class Study(StudyLikelihood, StudyUncertainty, StudyPredictions, StudyAssessment):
    """A mark-recapture study. `Study.load` reads one from a study file.

    To build one in memory, give the study file's keys: `habitats` and `sites` as dicts of shapely geometries or as
    tables with a geometry column, and `captures`, `searches`, `activity`, `traps`, `releases` and `encounters` as
    pandas tables. Any may be a file's path. `position_error` is in metres, and `time_unit` names the unit of times that
    are plain numbers.
    `landscape` and `data` hold the other keys of those two tables, such as `landscape={"boundary": "absorbing"}`.
    """

    def __init__(
        self,
        *,
        habitats: object = None,
        sites: object = None,
        captures: object = None,
        searches: object = None,
        activity: object = None,
        traps: object = None,
        releases: object = None,
        encounters: object = None,
        position_error: float | None = None,
        time_unit: str | None = None,
        models: Mapping[str, Mapping[str, Rule]] | None = None,
        landscape: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        mesh: Mapping[str, Any] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        def merged(table: Mapping[str, Any] | None, **keys: object) -> dict[str, Any]:
            return {**(table or {}), **{key: value for key, value in keys.items() if value is not None}}

        tables = {"captures": captures, "searches": searches, "activity": activity}
        tables |= {"traps": traps, "releases": releases, "encounters": encounters}
        self._data = build_study(
            merged(landscape, habitats=habitats, sites=sites),
            merged(data, **tables, position_error=position_error, time_unit=time_unit) or None,
            models=models,
            mesh=mesh,
            priors=priors,
        )
        _each_model(self._data, check_model)

    @classmethod
    def _of(cls, data: StudyData) -> Self:
        study = cls.__new__(cls)
        study._data = data
        return study

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file and all that it names."""
        data = load_study(path)
        _each_model(data, check_model)
        return cls._of(data)

    @classmethod
    def example(cls, name: str = "meadows") -> Self:
        """A bundled, simulated study: `meadows`, `beetles` or `network`."""
        return cls.load(examples.folder(name) / "study.toml")

    def with_mesh(self, **settings: object) -> Self:
        """The same study with other keys in its `[mesh]` table, such as `tolerance=0.02` or `file="mesh.h5"`."""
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

    def save_mesh(self, path: str | os.PathLike[str], at: object = None) -> None:
        """Save the starting mesh or, given values or a fit, the mesh refined for them."""
        given = None if at is None else resolve_given(at, self._data.landscape)
        save_mesh(path, self._mesh if given is None else self._solve(given)[-1].solver.space.mesh)

    @property
    def habitats(self) -> dict[str, BaseGeometry]:
        """The habitats' outlines after any repair, in metres."""
        return dict(self._data.landscape.habitats)

    @property
    def sites(self) -> dict[str, BaseGeometry]:
        """The sites' outlines, in metres."""
        return dict(self._data.landscape.sites)

    @property
    def captures(self) -> pd.DataFrame:
        """The captures that are analysed, with each animal's covariates."""
        records = self._data.records
        return self._labelled(records.captures.join(records.individuals, on="individual"))

    @property
    def searches(self) -> pd.DataFrame:
        return self._labelled(self._data.records.searches)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(time=[self._data.records.label(time) for time in table["time"]])

    @property
    def models(self) -> dict[str, dict[str, Rule]]:
        return {name: rules(model) for name, model in self._data.models.items()}

    @property
    def notes(self) -> list[str]:
        """Every repair and assumption made in reading the study."""
        return list(self._data.notes)

    def check(self) -> dict[str, Any]:
        """Check the models against the data, mesh the map, and summarise it all."""
        data, captures = self._data, self._data.records.captures
        if not captures.empty:
            _each_model(data, Design)
        if data.priors and not captures.empty:
            study_priors(data)
        again = (captures["individual"] == captures["individual"].shift()).to_numpy()
        moves = int(np.sum(again & (captures["site"] != captures["site"].shift()).to_numpy()))
        traps, notes = data.records.traps, list(data.notes)
        times = pd.concat([data.records.searches["time"], traps["start"], traps["end"]])
        if not captures.empty and not again.any():
            notes.append("No animal was recaptured, so nothing can be estimated. Check the column of animals' ids.")
        elif not captures.empty and not moves and len(data.landscape.sites) > 1:
            notes.append("No animal was seen to move between sites, so the data say little about D and k.")
        return {
            "individuals": len(data.records.individuals),
            "captures": len(captures),
            "recaptures": int(again.sum()),
            "moves": moves,
            "not_released": int((~captures["released"]).sum()),
            "sites": len(data.landscape.sites),
            "searches": len(data.records.searches),
            **data.records.design_counts(),
            "period": [data.records.label(time) for time in (times.min(), times.max())] if len(times) else [],
            "habitats": {name: shape.area for name, shape in data.landscape.habitats.items()},
            "reference": data.landscape.reference,
            "models": list(data.models),
            "triangles": len(self._mesh),
            "notes": notes,
        }

    def plot(self, ax: Any = None, *, mesh: bool = False) -> Any:
        """Draw the habitats, sites and moves, and the starting mesh if asked, with Matplotlib."""
        from fem_diffusion.report.overview import plot_overview

        return plot_overview(self._data, self._mesh if mesh else None, ax)

    def fit(
        self,
        model: str | None = None,
        *,
        D: Rule | None = None,
        mu: Rule | None = None,
        k: Rule | None = None,
        p: Rule | None = None,
        starts: int = 1,
        seed: int = 0,
        workers: int | None = None,
        scheduler: Any = None,
    ) -> Fit:
        """Fit a model by maximum likelihood: the named one, by default the study's first.

        Rules for D, mu, k or p replace those of the named model; with no name, the rest are "~ 1". With several
        `starts`, all but the first are random, from `seed`; they are shared among local `workers`, or run on the Dask
        `scheduler`.
        """
        given: dict[str, Any] = {
            name: rule for name, rule in {"D": D, "mu": mu, "k": k, "p": p}.items() if rule is not None
        }
        name, chosen = ("custom", Model()) if given and model is None else self._model(model)
        if given and model is not None:
            name += " (changed)"
        chosen = replace(chosen, **{key: _plain(rule) for key, rule in given.items()})
        Design(self._data, chosen, name)  # refuses a bad model before any meshing
        where = spread(BatchOptions(workers=workers, scheduler=scheduler))
        result = fit_model(self._data, name, chosen, mesh=self._mesh, starts=starts, seed=seed, spread=where)
        warn(result.warnings)
        return Fit._of(result)

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<Study: {len(data.records.individuals):,} animals, {len(data.landscape.sites):,} sites, "
            f"{len(data.landscape.habitats)} habitats; models {', '.join(data.models)}>"
        )


def _plain(rule: Any) -> Any:
    """A rule with NumPy's numbers as Python's and its keys as text, so that it can be saved."""
    if isinstance(rule, Mapping):
        return {str(key): _plain(value) for key, value in rule.items()}
    return rule.item() if isinstance(rule, np.generic) else rule
