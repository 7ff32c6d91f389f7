"""The parts of a joint study: what belongs to each, and each as a study of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study.data import PARAMETERS, Model, Part, StudyData
from fem_diffusion.study.formula import parse
from fem_diffusion.study.joining import PART, named
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.timeline import Timeline


def single(data: StudyData, what: str) -> StudyData:
    """The study, provided that it has no parts. `what` names the work that needs one map."""
    if data.parts:
        names = [part.name for part in data.parts]
        raise InputError(
            f"{data.source}: is a joint study, and {what} is for one of its parts ({listing(names)}). Choose one, with "
            f"--part {names[0]}, or in Python with .part({names[0]!r})."
        )
    return data


def part_number(data: StudyData, name: object) -> int:
    names = [part.name for part in data.parts]
    if not names:
        raise InputError(f"{data.source}: has no [parts], so there is no part '{name}' to choose. Leave that out.")
    if str(name) not in names:
        raise InputError(f"{data.source}: there is no part '{name}'. {suggest(str(name), names)}")
    return names.index(str(name))


def check_column(data: StudyData, column: str, where: str) -> None:
    """Refuse a covariate that the parts cannot share."""
    if column == "time":
        raise InputError(
            f"{where}: each part has its own calendar, so a joint model cannot name `time`. Add a column such as the "
            "day of the season to each part's activity table, and name that."
        )
    numeric: dict[bool, str] = {}
    for part in data.parts:
        landscape = part.data.landscape
        records = part.data.records
        if column in landscape.rasters:
            raise InputError(
                f"{where}: '{column}' is a raster, which a joint model cannot use. Cut it into habitats, or fit the "
                "parts one by one with `fit-many`."
            )
        for table in (
            landscape.site_covariates,
            records.individuals,
            records.searches,
            records.traps,
            records.activity,
        ):
            if column in table and table[column].notna().any():
                numeric[table[column].dtype.kind == "f"] = part.name
    if len(numeric) > 1:
        raise InputError(
            f"{where}: '{column}' holds numbers in the part {numeric[True]} and text in {numeric[False]}. Make it the "
            "same in both, as with `factors` in the first."
        )


class Own(NamedTuple):
    """What belongs to one part, in its own order: indices into the axes of the whole."""

    individual: np.ndarray
    habitat: np.ndarray
    span: np.ndarray
    search: np.ndarray
    trapping: np.ndarray

    @classmethod
    def of(cls, data: StudyData, timeline: Timeline, number: int) -> "Own":
        part = data.parts[number]
        season = data.records.seasons[number]
        names = list(data.landscape.habitats)
        spans = (timeline.spans.start >= season.start) & (timeline.spans.start < season.end)
        times = timeline.instants[timeline.search_instant]
        return cls(
            np.flatnonzero(data.records.individuals[PART] == part.name),
            np.array([names.index(name) for name in part.data.landscape.habitats]),
            np.flatnonzero(spans),
            np.flatnonzero((times >= season.start) & (times <= season.end)),
            np.flatnonzero(spans[timeline.trapping.span]),
        )

    def cells(self, index: np.ndarray, parameter: str, groups: np.ndarray) -> np.ndarray:
        """That much of a `Predictor.index`, for some groups of animals."""
        return np.asarray(index[np.ix_(groups, *(getattr(self, axis) for axis in TABLE[parameter].axes[1:]))])


def occurring(data: StudyData, timeline: Timeline, parameter: str, index: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Whether each cell of a predictor is found within one part. `groups` is (classes, individuals)."""
    found = np.zeros(index.max() + 1, bool)
    for own in (Own.of(data, timeline, number) for number in range(len(data.parts))):
        found[own.cells(index, parameter, np.unique(groups[:, own.individual]))] = True
    return found


def own_values(data: StudyData, part: Part, parameter: str, given: Any) -> Any:
    """Of a map from habitats or sites, the part's. A site is named as `part/site`, or by its own name in every part."""
    if not isinstance(given, Mapping) or parameter not in PARAMETERS:
        return given
    table = {str(name): value for name, value in given.items()}
    by_site = TABLE[parameter].by_site
    maps = [one.data.landscape for one in data.parts]
    known = (
        {*data.landscape.sites, *(name for one in maps for name in one.sites)} if by_site else data.landscape.habitats
    )
    if parameter == "k":
        table.setdefault(data.landscape.reference, 1.0)
    found = {name: value for name, value in table.items() if name not in known}  # kept, to be refused by name
    for name in part.data.landscape.sites if by_site else part.data.landscape.habitats:
        key = named(part.name, name) if named(part.name, name) in table else name
        if key in table:
            found[name] = table[key]
    return found


def _own_formula(rule: str, constant: set[str], part: Part) -> str:
    formula = parse(rule, part.name)
    animals = part.data.records.individuals

    def spelt(name: str) -> str:
        return name if name.isidentifier() else f"`{name}`"

    terms = dict.fromkeys(tuple(name for name in term if name not in constant) for term in formula.terms)
    groupings = [name for name in formula.groupings if name in animals and animals[name].nunique() > 1]
    if len(groupings) == len(formula.groupings) and not constant.intersection(formula.columns):
        return rule
    words = [
        ":".join(f"factor({spelt(name)})" if name in formula.factors else spelt(name) for name in term)
        for term in terms
        if term
    ]
    words = [*([] if () in terms else ["0"]), *words, *(f"(1 | {spelt(name)})" for name in groupings)]
    return "~ " + (" + ".join(words) or "1")


def own_model(data: StudyData, part: Part, model: Model) -> Model:
    """The model as it is within one part: without `part`, its keys, and any grouping that has one level there."""
    records = part.data.records
    constant = {PART, *(key for one in data.parts for key in one.keys)}
    constant -= set(records.individuals)
    idle = {"rate": records.traps.empty, "p": not (records.searches["effort"] > 0).any()}
    rules: dict[str, Any] = {}
    for name in (*PARAMETERS, "share"):
        rule = "~ 1" if idle.get(name) else getattr(model, name)
        rules[name] = (
            _own_formula(rule, constant, part) if isinstance(rule, str) else own_values(data, part, name, rule)
        )
    left = {name for rule in rules.values() if isinstance(rule, str) for name in parse(rule, part.name).groupings}
    return replace(model, **rules, correlation={name: one for name, one in model.correlation.items() if name in left})


def part_study(data: StudyData, number: int) -> StudyData:
    """One part as an ordinary study, with the joint study's models and settings."""
    part = data.parts[number]
    edges = [edge for edge in (part.data.numerics.max_edge, data.numerics.max_edge) if edge]
    prefix = f"In the part {part.name}: "
    return replace(
        part.data,
        records=replace(part.data.records, time_unit=data.records.time_unit),
        models={name: own_model(data, part, model) for name, model in data.models.items()},
        numerics=replace(data.numerics, max_edge=min(edges, default=None), file=None),
        priors=data.priors,
        notes=tuple(note.removeprefix(prefix) for note in data.notes if note.startswith(prefix)),
        source=f"{data.source}: parts.{part.name}",
    )
