"""A study's likelihood at given values."""

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import InputError, kind_of, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.given import Given, lay_out
from fem_diffusion.inference.result import FitResult
from fem_diffusion.inference.source import Source
from fem_diffusion.likelihood.accuracy import Solution, solve_accurately, warnings_of
from fem_diffusion.likelihood.checked import CheckedLikelihood
from fem_diffusion.likelihood.full import FullSolver
from fem_diffusion.likelihood.individual import Follower, History
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import grade
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.rates import Layout, Rates, Values
from fem_diffusion.study.timeline import Timeline


class Evaluator:
    """A study with the mesh and solver that its computations start from, each made when first needed."""

    def __init__(self, data: StudyData) -> None:
        self.data = data

    def model(self, name: str | None) -> tuple[str, Model]:
        """A model of the study, by default the first."""
        models = self.data.models
        name = next(iter(models)) if name is None else name
        if name not in models:
            raise InputError(f"{self.data.source}: there is no model '{name}'. {suggest(str(name), models)}")
        return name, models[name]

    def source(self, model: str | None) -> Source:
        """A model for a batch run, which is fitted only if the run's file does not hold its fit."""
        name, rules = self.model(model)
        return Source(Design(self.data, rules, name), lambda: fit_model(self.data, name, rules, mesh=self.mesh))

    @cached_property
    def mesh(self) -> Mesh:
        return starting_mesh(self.data)

    @cached_property
    def solver(self) -> FullSolver:
        return FullSolver(Space(self.data.landscape, self.mesh, self.data.numerics.order))

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(self.data)

    @cached_property
    def _checked(self) -> dict[bool, CheckedLikelihood]:
        """By whether mortality is uniform."""
        return {}

    def solve(self, given: Given) -> tuple[Layout, Rates, Plan, Solution]:
        data = self.data
        layout, rates = lay_out(data, given)
        if isinstance(given, FitResult) and fingerprint(data, given.model) == fingerprint(given.data, given.model):
            solver = FullSolver(given.space, given.pairs)
        else:
            solver = self.solver
        plan = Plan(data, layout, solver.space.pieces)
        return layout, rates, plan, solve_accurately(plan, rates, solver, data.numerics)

    def loglik(self, given: Given) -> tuple[float, list[str]]:
        """The log-likelihood, and any warnings."""
        data = self.data
        if isinstance(given, Values):
            layout = given.layout(data, self._timeline)
            if layout.uniform_mu not in self._checked:
                plan = Plan(data, layout, self.solver.space.pieces)
                self._checked[layout.uniform_mu] = CheckedLikelihood(plan, self.solver, data.numerics)
            loglik, found = self._checked[layout.uniform_mu](given.rates(self._timeline))
        else:
            *_, plan, solution = self.solve(given)
            loglik, found = solution.loglik, warnings_of(plan, solution, data.numerics)
        return loglik, found

    def evaluate(self, given: Given) -> dict[str, Any]:
        """All that the command `loglik` prints."""
        *_, plan, solution = self.solve(given)
        found = warnings_of(plan, solution, self.data.numerics)
        groups = given.design_for(self.data).groups if isinstance(given, FitResult) else None
        return {
            "loglik": solution.loglik,
            "segments": plan.segments.table(solution.probability, groups).to_dict("records"),
            "accuracy": asdict(solution.accuracy),
            "warnings": found,
            "warning_kinds": [kind_of(warning) for warning in found],
            "time_unit": self.data.records.unit,
            "notes": list(self.data.notes),
        }

    def follow(self, given: Given, individual: object, release: object, time: Any) -> tuple[History, list[str]]:
        """See `Study.follow`. Also gives any warnings."""
        data, captures = self.data, self.data.records.captures
        sites = list(data.landscape.sites)
        if individual is not None and str(individual) not in data.records.individuals.index:
            raise InputError(
                f"{data.source}: there is no animal '{individual}'. "
                f"{suggest(str(individual), data.records.individuals.index)}"
            )
        if (individual is None and release is None) or (individual is not None and time is not None):
            raise InputError("Name an individual, or else give a `release` and, if you wish, its `time`.")
        own = captures[captures["individual"] == str(individual)] if individual is not None else captures[:0]
        place = self._place(own["site"].iloc[0] if release is None else release)
        start = float(own["time"].iloc[0]) if len(own) else self._time(time)
        layout, rates, plan, solution = self.solve(given)
        if individual is None and plan.groups > 1:
            raise InputError("The fit's parameters differ between animals. Name an individual, or give plain values.")
        group = layout.group[data.records.individuals.index.get_loc(str(individual))] if len(own) else 0
        space = solution.solver.space
        if release is not None:
            spans = layout.timeline.spans
            first_move = np.exp(rates.D[group]).min(axis=1) * spans.activity * spans.length
            near = np.sqrt(first_move[first_move > 0].min(initial=space.pieces.area.sum())) / 3
            targets = place if isinstance(place, np.ndarray) else space.mesh.centres[space.mesh.site == place]
            space = Space(
                data.landscape,
                grade(space.mesh, targets, near=near, max_triangles=data.numerics.max_triangles),
                space.order,
            )
        recaptures = {float(when): sites.index(site) for when, site in zip(own["time"], own["site"], strict=True)}
        end = np.inf if own["released"].all() else float(own["time"].iloc[-1])
        history = Follower(data, layout.timeline, space, rates, group).follow(place, start, recaptures, end)
        return history, warnings_of(plan, solution, data.numerics)

    def _time(self, time: str | float | None) -> float:
        records, instants = self.data.records, self._timeline.instants
        start = instants[0] if time is None else records.time_of(time)
        if not instants[0] <= start <= instants[-1]:
            raise InputError(
                f"The time {time} is outside the study. "
                f"Give one from {records.label(instants[0])} to {records.label(instants[-1])}."
            )
        return float(start)

    def _place(self, release: object) -> int | np.ndarray:
        """A site's index, or points that stand for a point or an area."""
        sites = list(self.data.landscape.sites)
        if isinstance(release, str | int):
            if str(release) not in sites:
                raise InputError(f"{self.data.source}: there is no site '{release}'. {suggest(str(release), sites)}")
            return sites.index(str(release))
        if isinstance(release, BaseGeometry) and release.area > 0:
            west, south, east, north = release.bounds
            spacing = max(np.sqrt(release.area / 4000), np.sqrt((east - west) * (north - south) / 4e6))
            x, y = np.meshgrid(*(_midpoints(a, b, spacing) for a, b in ((west, east), (south, north))))
            points = np.column_stack([x.ravel(), y.ravel()])[shapely.contains_xy(release, x.ravel(), y.ravel())]
        else:
            points = (
                shapely.get_coordinates(release)
                if isinstance(release, BaseGeometry)
                else np.array(release, float).reshape(-1, 2)
            )
        if not len(points) or (self.solver.space.probe(points)[1] < 0).any():
            raise InputError(
                f"The release {release!s:.80} is not wholly on the map. Give it in the landscape's metres."
            )
        return points


def _midpoints(low: float, high: float, spacing: float) -> np.ndarray:
    count = int(np.ceil((high - low) / spacing))
    return low + (np.arange(count) + 0.5) * (high - low) / count
