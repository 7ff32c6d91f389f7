"""The terms that may be added to a model: which of them a study could determine, and the lines that add each."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import shapely

from fem_diffusion.errors import InputError
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.simulate.records import positions_of
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import Model, Rule, StudyData
from fem_diffusion.study.formula import parse
from fem_diffusion.study.parameters import DRIFT, PARAMETERS
from fem_diffusion.study.patches import edges_bound_sites
from fem_diffusion.study.rules import check_model
from fem_diffusion.study.timeline import Timeline

_FEWEST_LEVELS = 5
"""Of a random effect. Fewer sites or days say little of their spread, so each gets a coefficient of its own."""
_IN_LINE = 0.05
"""Places that spread less than this share as far across their line as along it say nothing of a drift across it."""

Changes = dict[str, Any]


@dataclass(frozen=True)
class Candidate:
    """A model with one term more."""

    term: str
    name: str
    model: Model
    frees: tuple[str, ...]
    """The parameters that were fixed at a value, and that the term makes free."""

    @property
    def lines(self) -> str:
        """Its table for the study file."""
        usual = asdict(Model())
        lines = [f"[models.{toml.key(self.name)}]"]
        for key, rule in asdict(self.model).items():
            if key == "correlation" and rule:
                lines.append(toml.comment("Copy the line `correlation` from the model that was fitted."))
            elif rule != usual[key]:
                lines.append(toml.line(key, rule))
        return "\n".join(lines)


def _names(rule: Rule, column: str) -> bool:
    """Whether a rule already has a column, in a term or as a random effect."""
    if not isinstance(rule, str):
        return False
    formula = parse(rule, "The model")
    return column in formula.columns or column in formula.groupings


def _differs_by(rule: Rule, column: str) -> bool:
    """Whether a rule already lets each level of a column have its own value. A trend in `time` does not."""
    if not isinstance(rule, str):
        return column == "site" and isinstance(rule, dict)
    formula = parse(rule, "The model")
    if column == "time":
        return column in formula.factors or column in formula.groupings
    return _names(rule, column)


def _freed(rule: Rule) -> str:
    """A formula that can take the values of a rule."""
    if isinstance(rule, str):
        return rule
    return "~ habitat" if isinstance(rule, dict) else "~ 1"


def _with_term(rule: Rule, term: str) -> str:
    formula = _freed(rule)
    return f"~ {term}" if formula.replace(" ", "") == "~1" else f"{formula} + {term}"


class Terms:
    """The terms that suit one study and are not yet in one model."""

    def __init__(self, data: StudyData, name: str, model: Model) -> None:
        self._data = data
        self._name = name
        self._model = model
        self._timeline = Timeline.of(data)

    def candidate(self, term: str) -> Candidate | None:
        """The model with this term. None if it has the term already, or if the design could not determine it."""
        changes = TERMS[term].changes(self)
        if not changes:
            return None
        model = replace(self._model, **changes)
        name = self._unused_name(term)
        try:
            check_model(self._data, model, name)
        except InputError:  # a combination that cannot work
            return None
        usual = Model()
        fixed = [key for key in changes if key in PARAMETERS and not isinstance(getattr(self._model, key), str)]
        frees = tuple(key for key in fixed if getattr(self._model, key) != getattr(usual, key))
        return Candidate(term, name, model, frees)

    def _unused_name(self, term: str) -> str:
        stem = f"{self._name}_{term}"
        names = (stem if i == 1 else f"{stem}_{i}" for i in count(1))
        return next(name for name in names if name not in self._data.models)

    @cached_property
    def _places(self) -> np.ndarray:
        """(places, 2): x and y of all the distinct places where animals were released or could be caught."""
        captures = self._data.records.captures
        sites = self._data.landscape.sites
        names = np.array(list(sites), dtype=object)
        used = set(names[self._timeline.occasions[1]]) | set(captures["site"].dropna())
        centres = shapely.get_coordinates(shapely.centroid([sites[name] for name in sorted(used)]))
        positions = positions_of(captures)
        return np.unique(np.vstack([centres, positions[~np.isnan(positions[:, 0])]]), axis=0)

    @property
    def _shows_moves(self) -> bool:
        return len(self._places) > 1

    @property
    def _ways_of_catching(self) -> list[str]:
        tables = {"p": self._timeline.searches, "rate": self._timeline.openings}
        return [name for name, table in tables.items() if len(table)]

    @property
    def _occasion_times(self) -> np.ndarray:
        return np.unique(self._timeline.instants[self._timeline.occasions[0]])

    def _individual(self) -> Changes:
        if not self._shows_moves or _names(self._model.D, "individual"):
            return {}
        return {"D": _with_term(self._model.D, "(1 | individual)")}

    def _by_class(self, parameter: str) -> Changes:
        """A model with classes keeps their number: one more has never been what a real study lacked."""
        rule = getattr(self._model, parameter)
        if _names(rule, CLASS):
            return {}
        return {parameter: _with_term(rule, CLASS), "classes": max(self._model.classes or 2, 2)}

    def _classes(self) -> Changes:
        return self._by_class("D") if self._shows_moves else {}

    def _classes_mu(self) -> Changes:
        # Telling early losses from late ones takes animals that are seen again and again.
        if self._data.records.batches or len(self._occasion_times) < 3:
            return {}
        return self._by_class("mu")

    def _homing(self) -> Changes:
        # At a single time after the release, returns look like slow movement.
        if not self._shows_moves or len(self._occasion_times) < 2 or isinstance(self._model.homing, str):
            return {}
        return {"homing": "~ 1"}

    def _drift(self) -> Changes:
        if not self._shows_moves:
            return {}
        variances, axes = np.linalg.eigh(np.cov(self._places.T))
        in_line = variances[0] < _IN_LINE**2 * variances[1]
        missing = [name for name in DRIFT if not isinstance(getattr(self._model, name), str)]
        if in_line:  # only the drift along the line shows, and one component can carry it
            missing = [DRIFT[int(np.argmax(np.abs(axes[:, 1])))]] if len(missing) == len(DRIFT) else []
        return {name: _freed(getattr(self._model, name)) for name in missing}

    def _site_k(self) -> Changes:
        # A trap in uniform ground is no patch, and its k would only stand in for its rate.
        are_ground = "p" in self._ways_of_catching or edges_bound_sites(self._data.landscape)
        sites = len(np.unique(self._timeline.occasions[1]))
        if not are_ground or sites < _FEWEST_LEVELS or _names(self._model.k, "site"):
            return {}
        return {"k": _with_term(self._model.k, "(1 | site)")}

    def _catching_by(self, column: str, levels: dict[str, int], fixed_term: str) -> Changes:
        changes = {}
        for name in self._ways_of_catching:
            rule = getattr(self._model, name)
            if levels[name] > 1 and not isinstance(rule, dict) and not _differs_by(rule, column):
                changes[name] = _with_term(rule, f"(1 | {column})" if levels[name] >= _FEWEST_LEVELS else fixed_term)
        return changes

    def _site_p(self) -> Changes:
        timeline = self._timeline
        levels = {"p": len(np.unique(timeline.search_site)), "rate": len(np.unique(timeline.trapping.site))}
        return self._catching_by("site", levels, "site")

    def _day_p(self) -> Changes:
        timeline = self._timeline
        searches = len(np.unique(timeline.search_instant))
        emptyings = len(np.unique(timeline.trapping.emptied))
        # A trap's catch does not tell the days of one opening apart, so they cannot each have a coefficient.
        levels = {"p": searches, "rate": emptyings if emptyings >= _FEWEST_LEVELS else 0}
        return self._catching_by("time", levels, "factor(time)")

    def _free_D(self) -> Changes:
        # Without this, a fixed D that is merely wrong would pass for a term that frees it.
        return {"D": _freed(self._model.D)} if self._shows_moves and not isinstance(self._model.D, str) else {}


@dataclass(frozen=True)
class Term:
    meaning: str
    changes: Callable[[Terms], Changes]


TERMS = {
    "drift": Term("a steady drift", Terms._drift),
    "site_k": Term("sites differ in how well they hold animals", Terms._site_k),
    "individual": Term("each animal has its own D", Terms._individual),
    "classes": Term("unseen classes differ in D", Terms._classes),
    "classes_mu": Term("unseen classes differ in mu", Terms._classes_mu),
    "site_p": Term("capture differs by site", Terms._site_p),
    "homing": Term("animals return to their first place", Terms._homing),
    "day_p": Term("capture differs by day", Terms._day_p),
    "free_D": Term("D is estimated", Terms._free_D),
}
"""Slowest to fit first, so that workers finish together. Scripts test for the names, so none may be renamed."""
