"""A study's likelihood at given values."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import softmax
from shapely.geometry.base import BaseGeometry

from fem_diffusion.errors import Caution, InputError, kind_of, suggest
from fem_diffusion.fem.space import Space
from fem_diffusion.inference.batch_job import Source
from fem_diffusion.inference.fit import fit_model
from fem_diffusion.inference.objective.error_control import for_the_study, recounted, solve_mixture, weighed
from fem_diffusion.inference.objective.likelihood import Likelihood
from fem_diffusion.inference.objective.mixture import plan_in_classes
from fem_diffusion.inference.parameter_values import Given, lay_out, log_shares
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.likelihood.accuracy import Solution, check, solve_accurately, warnings_of
from fem_diffusion.likelihood.anchored import Anchored
from fem_diffusion.likelihood.choice import cheapest
from fem_diffusion.likelihood.plan import Plan
from fem_diffusion.likelihood.reference import Follower, History
from fem_diffusion.mesh.mesh import Mesh
from fem_diffusion.mesh.refine import grade
from fem_diffusion.mesh.start import starting_mesh
from fem_diffusion.model.places import Places
from fem_diffusion.notes import with_input_warnings
from fem_diffusion.results.packing import fingerprint
from fem_diffusion.study.classes import CLASS, Mixture
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design
from fem_diffusion.study.layout import Layout
from fem_diffusion.study.rates import Values
from fem_diffusion.study.scales import Scales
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
    def space(self) -> Space:
        return Space(self.data.landscape, self.mesh, self.data.numerics.order)

    def space_for(self, values: Values) -> Space:
        """The starting space, with the classes of ground that some plain values have."""
        return Space(values.landscape_of(self.data), self.mesh, self.space.order) if values.in_parcels else self.space

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(self.data)

    @cached_property
    def _anchored(self) -> dict[tuple[bool, ...], Anchored]:
        """By whether mortality is uniform and whether there is drift, which is all that plain values tell a plan."""
        return {}

    def solve(self, given: Given) -> tuple[Plan, Solution]:
        """The segments' probabilities within the tolerance. They depend on nothing but the study and `given`."""
        data = self.data
        if isinstance(given, Mixture):
            layout, rates = lay_out(data, given)
            space = self.space_for(given)
            plan = plan_in_classes(data, layout, space.pieces, len(given.shares))
            return solve_mixture(plan, rates, log_shares(data, given), cheapest(plan, space), data.numerics)
        if isinstance(given, Values):
            kind = (
                bool(np.ptp(given.mu) == 0),
                bool(given.drift_x.any() or given.drift_y.any()),
                bool(given.homing.any()),
                given.in_parcels,
            )
            if kind not in self._anchored:
                layout = Layout.alike(self._timeline, len(data.records.individuals), given)
                space = self.space_for(given)
                plan = Plan.of(data, layout, space.pieces)
                self._anchored[kind] = Anchored(plan, space, data.numerics, Scales.of(data).speed)
            return self._anchored[kind].plan, self._anchored[kind](given)
        if fingerprint(data, given.model) == fingerprint(given.data, given.model):
            own = Likelihood(given.design, given.plan, given.solver, nodes=given.nodes)
            rates = own.solved.design.rates(given.theta)
            solution = check(weighed(own, given.theta), rates, own.solver, data.numerics.tolerance)
            plan, solution = for_the_study(own, given.theta, solution)
            # A fit's own study gives back the fit's own numbers.
            correction = given.likelihood.segment_logs(given.theta) - solution.evaluation.logs
            loglik = given.likelihood(given.theta, given.units.count).loglik
            return plan, replace(solution, correction=correction, loglik=loglik)
        layout, rates = lay_out(data, given)
        space = Space(given.design.landscape_of(data), self.mesh, data.numerics.order)
        plan = plan_in_classes(data, layout, space.pieces, given.design.components)
        solver = cheapest(plan, space)
        if given.design.components > 1:
            return solve_mixture(plan, rates, log_shares(data, given), solver, data.numerics)
        return plan, solve_accurately(plan, rates, solver, data.numerics, aim=1.0)

    def by_class(self, given: Given, plan: Plan, solution: Solution) -> np.ndarray:
        """(classes, individuals): the log of each class's share times the animal's likelihood in it."""
        shares = log_shares(self.data, given)
        animals = plan.segments.animals[: len(plan.segments) // len(shares)]
        return np.asarray(solution.logs.reshape(len(shares), -1) @ animals + shares)

    def _warnings(self, given: Given, plan: Plan, solution: Solution) -> list[str]:
        found = warnings_of(plan, solution, self.data.numerics)
        if isinstance(given, FitResult) and given.design.effects:
            text = (
                "This is the log-likelihood given each group's estimated effects. The fit's own has them integrated "
                "out, and is the one for comparing models."
            )
            found.append(Caution("assumption", text))
        return with_input_warnings(found, self.data.notes)

    def loglik(self, given: Given) -> tuple[float, list[str]]:
        """The log-likelihood, and any warnings."""
        plan, solution = self.solve(given)
        return solution.loglik, self._warnings(given, plan, solution)

    def evaluate(self, given: Given) -> dict[str, Any]:
        """All that the command `loglik` prints."""
        plan, solution = self.solve(given)
        found = self._warnings(given, plan, solution)
        by_class = self.by_class(given, plan, solution)
        groups = given.design_for(self.data).groups if isinstance(given, FitResult) else None
        if isinstance(given, Mixture):
            groups = pd.DataFrame({CLASS: [str(i + 1) for i in range(len(by_class))]})
        names = self.data.records.individuals.index
        by_animal = np.logaddexp.reduce(by_class, axis=0)
        animals = [{"individual": name, "loglik": own} for name, own in zip(names, by_animal.tolist(), strict=True)]
        if len(by_class) > 1:
            for row, chances in zip(animals, np.exp(by_class - by_animal).T.tolist(), strict=True):
                row["classes"] = chances
            plan = recounted(plan, plan.segments.animals.sum(axis=1))  # each segment is listed once for each class
        return {
            "loglik": solution.loglik,
            "segments": plan.segments.table(solution.probability, groups).to_dict("records"),
            "individuals": animals,
            "accuracy": asdict(solution.accuracy),
            "warnings": found,
            "warning_kinds": [kind_of(warning) for warning in found],
            "time_unit": self.data.records.unit,
            "notes": list(self.data.notes),
        }

    def follow(self, given: Given, individual: object, release: object, time: Any) -> tuple[History, list[str]]:
        """See `Study.follow`. Also gives any warnings."""
        data = self.data
        captures = self.data.records.captures
        if individual is not None and str(individual) not in data.records.individuals.index:
            raise InputError(
                f"{data.source}: there is no animal '{individual}'. "
                f"{suggest(str(individual), data.records.individuals.index)}"
            )
        if (individual is None and release is None) or (individual is not None and time is not None):
            raise InputError("Name an individual, or else give a `release` and, if you wish, its `time`.")
        rows = (captures["individual"] == str(individual)).to_numpy() & (individual is not None)
        own = captures[rows]
        found_in = Places.of(data, self.space.pieces)[1][rows].tolist()
        place = found_in[0] if release is None else self._place(release)
        start = float(own["time"].iloc[0]) if len(own) else self._time(time)
        (plan, solution) = self.solve(given)
        (layout, rates) = lay_out(data, given)
        if individual is None and len(rates.D) > 1:
            raise InputError("The parameters differ between animals. Name an individual, or give plain values.")
        group = layout.group[data.records.individuals.index.get_loc(str(individual))] if len(own) else 0
        space = solution.solver.space
        found = warnings_of(plan, solution, data.numerics)
        if len(by_class := self.by_class(given, plan, solution)) > 1:
            chances = softmax(by_class[:, data.records.individuals.index.get_loc(str(individual))])
            group += int(chances.argmax())
            text = f"It is followed as one of class {chances.argmax() + 1}, which has the chance {chances.max():.0%}."
            found.append(Caution("assumption", text))
        if release is not None:
            spans = layout.timeline.spans
            first_move = np.exp(rates.D[group]).min(axis=1) * spans.activity * spans.length
            near = np.sqrt(first_move[first_move > 0].min(initial=space.pieces.area.sum())) / 3
            targets = place
            if not isinstance(targets, np.ndarray):
                outline = shapely.get_coordinates(plan.places.outlines[place])
                targets = outline if space.overlaid else space.mesh.centres[space.mesh.site == place]
            space = Space(
                space.landscape,
                grade(space.mesh, targets, near=near, max_triangles=data.numerics.max_triangles),
                space.order,
            )
        recaptures = dict(zip(own["time"].tolist(), found_in, strict=True))
        end = np.inf if own["released"].all() else float(own["time"].iloc[-1])
        follower = Follower(data.records, layout.timeline, plan.places, space, rates.of_groups(np.array([group])))
        history = follower.follow(place, start, recaptures, end)
        return history, found

    def _time(self, time: str | float | None) -> float:
        records = self.data.records
        instants = self._timeline.instants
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
        if not len(points) or (self.space.probe(points)[1] < 0).any():
            raise InputError(
                f"The release {release!s:.80} is not wholly on the map. Give it in the landscape's metres."
            )
        return points


def _midpoints(low: float, high: float, spacing: float) -> np.ndarray:
    count = int(np.ceil((high - low) / spacing))
    return low + (np.arange(count) + 0.5) * (high - low) / count
