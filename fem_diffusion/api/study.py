"""The study: a map, field records and models."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from shapely.geometry.base import BaseGeometry

from fem_diffusion import examples
from fem_diffusion.api.fit import Fit, Running
from fem_diffusion.batch import BatchOptions, spread
from fem_diffusion.errors import InputError, warn
from fem_diffusion.inference.comparison import Comparison
from fem_diffusion.inference.evaluation import Evaluator
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.given import resolve_given
from fem_diffusion.inference.intervals import CHAINS, DRAWS, TUNE, Bootstrap, Posterior, Profile, names_of
from fem_diffusion.inference.many import Entry, fit_entries
from fem_diffusion.inference.summary import check_models, summarise
from fem_diffusion.likelihood.individual import History
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.store import save_mesh
from fem_diffusion.outputs import check_output, refuse_empty
from fem_diffusion.predict import experiments
from fem_diffusion.predict.design_results import Designs
from fem_diffusion.predict.draws import drawn_from
from fem_diffusion.predict.goodness_results import SIMULATIONS, GoodnessOfFit
from fem_diffusion.predict.prediction import Prediction
from fem_diffusion.predict.setting import MAX_DRAWS
from fem_diffusion.readers import build_study, load_study
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.settings import read_numerics
from fem_diffusion.readers.writer import check_folder, write_study
from fem_diffusion.results.packing import rules
from fem_diffusion.study.data import Model, Rule, StudyData
from fem_diffusion.study.design import Design, check_model

Value = float | dict[str, float] | None


class Study:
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
        check_models(self._data, check_model)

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

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file and all that it names."""
        refuse_empty(path)
        data = load_study(path)
        check_models(data, check_model)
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

    def save_mesh(self, path: str | os.PathLike[str], at: object = None, *, overwrite: bool = False) -> None:
        """Save the starting mesh or, given values or a fit, the mesh refined for them."""
        check_output(path, "mesh", overwrite=overwrite)
        given = None if at is None else resolve_given(at, self._data.landscape)
        save_mesh(path, self._mesh if given is None else self._evaluator.solve(given)[-1].solver.space.mesh)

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
        """The searches that are analysed: `time, site, effort` and their covariates."""
        return self._labelled(self._data.records.searches)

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
        """Check the models against the data, mesh the map, and summarise it all."""
        return summarise(self._evaluator)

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
        name, chosen = ("custom", Model()) if given and model is None else self._evaluator.model(model)
        if given and model is not None:
            name += " (changed)"
        chosen = replace(chosen, **{key: _plain(rule) for key, rule in given.items()})
        Design(self._data, chosen, name)  # refuses a bad model before any meshing
        where = spread(BatchOptions(workers=workers, scheduler=scheduler))
        result = fit_model(self._data, name, chosen, mesh=self._mesh, starts=starts, seed=seed, spread=where)
        warn(result.warnings)
        return Fit._of(result)

    def loglik(
        self, at: object = None, *, D: Value = None, mu: Value = None, k: Value = None, p: Value = None
    ) -> float:
        """The log-likelihood from the full solver, within the mesh tolerance or else with a `ResultWarning`.

        D (m² a day), mu (a day) and k are numbers or maps from habitat, and p is a number or a map from site. Or `at`
        is a dict of those, a fit, or the path of either. A call near earlier values reuses their mesh and its check.
        """
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        loglik, found = self._evaluator.loglik(given)
        warn(found)
        return loglik

    def evaluate(
        self, at: object = None, *, D: Value = None, mu: Value = None, k: Value = None, p: Value = None
    ) -> dict[str, Any]:
        """As `loglik`, with all that the command prints: `loglik, segments, accuracy, warnings, notes`."""
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        found = self._evaluator.evaluate(given)
        warn(found["warnings"])
        return found

    def follow(
        self,
        individual: str | None = None,
        at: object = None,
        *,
        release: str | tuple[float, float] | BaseGeometry | None = None,
        time: str | float | None = None,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> History:
        """One animal's whereabouts before and after each search, by Eq. 4–5.

        `release` is a site, a point (x, y) or a polygon in the landscape's metres, and replaces the place of the first
        release. Without an `individual`, an animal is released there at `time`, by default the start, and never seen.
        """
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        history, found = self._evaluator.follow(given, individual, release, time)
        warn(found)
        return history

    def bootstrap(
        self, model: str | None = None, *, replicates: int = 1000, seed: int = 0, **running: Unpack[Running]
    ) -> Bootstrap:
        """`Fit.bootstrap` for a model, by default the first. It is fitted unless `out` already holds its fit."""
        found = Bootstrap._make(self._evaluator.source(model), replicates, seed, BatchOptions(**running), Fit)
        warn(found.warnings)
        return found

    def profile(
        self, model: str | None = None, *, parameters: str | Sequence[str] | None = None, **running: Unpack[Running]
    ) -> Profile:
        """`Fit.profile`, likewise."""
        found = Profile._make(self._evaluator.source(model), parameters, BatchOptions(**running), Fit)
        warn(found.warnings)
        return found

    def sample(
        self,
        model: str | None = None,
        *,
        seed: int = 0,
        chains: int = CHAINS,
        draws: int = DRAWS,
        tune: int = TUNE,
        priors: Mapping[str, Mapping[str, float]] | None = None,
        **running: Unpack[Running],
    ) -> Posterior:
        """`Fit.sample`, likewise."""
        source = self._evaluator.source(model)
        found = Posterior._make(
            source, priors, BatchOptions(**running), Fit, chains=chains, draws=draws, tune=tune, seed=seed
        )
        warn(found.warnings)
        return found

    def compare(
        self, models: Sequence[str] | None = None, *, starts: int = 1, seed: int = 0, **running: Unpack[Running]
    ) -> Comparison:
        """Fit every model, or those named: an AIC table with weights, and likelihood-ratio tests for nested pairs."""
        options = BatchOptions(**running)
        names = [self._evaluator.source(name).design.name for name in names_of(models) or self._data.models]
        entries = [Entry(name, self._data, name, self._mesh) for name in names]
        found = Comparison(fit_entries(entries, "comparison", starts=starts, seed=seed, options=options), Fit)
        warn(found.warnings)
        return found

    def predict(
        self,
        at: object = None,
        *,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        where: Mapping[str, Any] | None = None,
        activity: float = 1.0,
        max_draws: int = MAX_DRAWS,
    ) -> Prediction:
        """What the model says of one animal on this study's map. No captures are needed.

        D (m² a day), mu (a day) and k are numbers or maps from habitat. Or `at` is a dict of those, a fit, a bootstrap
        or a posterior, or the path of any; the last two give intervals, from at most `max_draws` of their draws.
        `where` chooses a fit's covariates, such as `{"sex": "female"}`. `activity` is the share of time fit for moving.
        """
        drawn = drawn_from(at)
        given = resolve_given(drawn or at, self._data.landscape, need_p=False, D=D, mu=mu, k=k)
        return Prediction._of(self._data, given, self._mesh, drawn, where=where, activity=activity, max_draws=max_draws)

    def simulate(
        self,
        at: object = None,
        *,
        seed: int = 0,
        design: Mapping[str, Any] | None = None,
        method: str = "elements",
        cell: float | None = None,
        home_range: float | None = None,
        out: str | os.PathLike[str] | None = None,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> "Study":
        """A study with the same map, models, first captures and searches, and with simulated recaptures.

        `design` changes the field work, as a candidate of `Study.design` does. The `method` is "elements", or "walk":
        a random walk on cells of `cell` metres, with a `home_range` in metres if given. `out` is a folder to write.
        """
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        if out is not None:
            check_folder(out)
        data, found = experiments.simulate(
            self._evaluator, given, seed=seed, design=design, method=method, cell=cell, home_range=home_range
        )
        if out is not None:
            write_study(data, out, comment=data.notes[-1])
        warn(found)
        return Study._of(data)

    def tracks(
        self,
        at: object = None,
        *,
        release: object,
        days: float = 30.0,
        animals: int = 10,
        step: float = 0.05,
        seed: int = 0,
        cell: float | None = None,
        home_range: float | None = None,
        where: Mapping[str, Any] | None = None,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
    ) -> pd.DataFrame:
        """Random walks at full activity from a site or a point (x, y), with a position every `step` days.

        The rows are `individual, time, x, y, habitat, site, fate`, in the sites' coordinate system. `where` chooses
        among a fit's covariates of the individual and the day. `cell` and `home_range` are as in `simulate`.
        """
        given = resolve_given(at, self._data.landscape, need_p=False, D=D, mu=mu, k=k)
        table, found = experiments.tracks(
            self._data,
            given,
            release=release,
            days=days,
            animals=animals,
            step=step,
            seed=seed,
            cell=cell,
            home_range=home_range,
            where=where,
        )
        warn(found)
        return table

    def goodness_of_fit(
        self,
        at: object = None,
        *,
        simulations: int = SIMULATIONS,
        seed: int = 0,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> GoodnessOfFit:
        """Check the records against given values, or a fit. One from another study is a test of its predictions."""
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        found = experiments.goodness_of_fit(self._evaluator, given, simulations, seed)
        warn(found.warnings)
        return found

    def design(
        self,
        at: object = None,
        *,
        candidates: Mapping[str, Any] | str | os.PathLike[str] | None = None,
        model: str | None = None,
        D: Value = None,
        mu: Value = None,
        k: Value = None,
        p: Value = None,
    ) -> Designs:
        """The precision to expect of this study's design, and of each candidate, if the given values are the truth.

        `candidates` maps names to changes (`animals, sites, days, searches, effort, releases`), or is a TOML file of
        them. The `model` to be fitted is by default that of the fit `at`, or else the study's first.
        """
        given = resolve_given(at, self._data.landscape, D=D, mu=mu, k=k, p=p)
        found = experiments.designs(self._evaluator, given, candidates, model)
        warn(found.warnings)
        return found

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
