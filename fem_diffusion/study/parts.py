"""The parts of a joint study: what belongs to each, and each as a study of its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.notes import reworded
from fem_diffusion.study.data import PARAMETERS, Model, Part, StudyData
from fem_diffusion.study.formula import Formula, parse
from fem_diffusion.study.joining import PART, named
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.quadrature import INDIVIDUAL
from fem_diffusion.study.rates import SITE_FACTORS
from fem_diffusion.study.rules import Checked, check_model
from fem_diffusion.study.timeline import Timeline
from fem_diffusion.study.transforms import substituted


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


class Own(NamedTuple):
    """What belongs to one part, as indices into the axes of the whole."""

    individual: np.ndarray
    habitat: np.ndarray
    """Its classes of ground."""
    span: np.ndarray
    search: np.ndarray
    trapping: np.ndarray

    @classmethod
    def of(cls, data: StudyData, timeline: Timeline, number: int) -> "Own":
        part = data.parts[number]
        season = data.records.seasons[number]
        landscape = data.landscape
        has_habitat = np.isin(list(landscape.habitats), list(part.data.landscape.habitats))
        sites = [named(part.name, name) for name in part.data.landscape.sites]
        has_site = np.append(np.isin(list(landscape.sites), sites), True)  # the last is the ground outside
        spans = (timeline.spans.start >= season.start) & (timeline.spans.start < season.end)
        times = timeline.instants[timeline.search_instant]
        return cls(
            np.flatnonzero(data.records.individuals[PART] == part.name),
            np.flatnonzero(has_habitat[landscape.habitat_of_class] & has_site[landscape.site_of_class]),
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
    if parameter == SITE_FACTORS and isinstance(given, Mapping):
        return {name: own_values(data, part, "p", by_site) for name, by_site in given.items()}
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


def _own_formula(data: StudyData, part: Part, parameter: str, checked: Checked) -> str:
    """A formula for one part's own study, that can give the same values as the joint study's does there."""
    formula = checked.formula
    records = part.data.records
    constant = {PART, *(key for one in data.parts for key in one.keys)} - set(records.individuals)
    numbers = {key: value for key, value in part.keys.items() if isinstance(value, float)}
    transforms = {name: substituted(one, numbers) for name, one in formula.transforms.items()}
    varying = [name for name in formula.variables if not constant.issuperset(formula.columns_in([name]))]
    terms = [tuple(name for name in term if name in varying) for term in formula.terms]
    if not TABLE[parameter].by_site:
        # The part's sites have another mean than all the sites have, and `in_site` takes up the difference.
        attributes = {name for name, kind in checked.kinds.items() if kind == "site"}
        for term in list(terms):
            others = tuple(name for name in term if attributes.isdisjoint(formula.columns_in([name])))
            if others != term and len(data.parts) > 1:
                terms.append((*others, IN_SITE))
        if attributes.intersection(formula.columns_in(formula.offsets)):
            terms.append((IN_SITE,))
    offsets = tuple(name for name in formula.offsets if name in varying)
    if offsets != formula.offsets:
        terms.append(())

    tables = {"individual": records.individuals, "site": part.data.landscape.site_table, "day": records.activity}
    random = []
    for grouping in formula.random:
        own = tuple(name for name in grouping if name not in constant)
        table = tables[checked.grouping_kinds[grouping[0]]]
        if "time" in own or (set(own) <= set(table) and own and len(table[list(own)].drop_duplicates()) > 1):
            random.append(own)
        elif checked.grouping_kinds[grouping[0]] == "site" and not TABLE[parameter].by_site:
            terms.append((IN_SITE,))
    random += [(INDIVIDUAL,)] * checked.by_animal
    terms = sorted(dict.fromkeys(terms), key=len)
    return str(Formula(tuple(terms), formula.factors, tuple(random), transforms, offsets))


def own_model(data: StudyData, part: Part, model: Model, name: str) -> Model:
    """The model as it is within one part: without `part`, its keys, and any grouping that has one level there."""
    records = part.data.records
    idle = {"rate": records.traps.empty, "p": not (records.searches["effort"] > 0).any()}
    formulas = check_model(data, model, name)
    rules: dict[str, Any] = {}
    for parameter in PARAMETERS:
        rule = "~ 1" if idle.get(parameter) else getattr(model, parameter)
        if parameter in formulas and not idle.get(parameter):
            rules[parameter] = _as_written(rule, _own_formula(data, part, parameter, formulas[parameter]))
        else:
            rules[parameter] = own_values(data, part, parameter, rule)
    if "share" in formulas:
        checked = formulas["share"]
        terms = tuple(term[1:] for term in checked.formula.terms if term)  # each begins with the class
        checked = replace(checked, formula=replace(checked.formula, terms=terms))
        rules["share"] = _as_written(model.share, _own_formula(data, part, "share", checked))
    left = {name for rule in rules.values() if isinstance(rule, str) for name in parse(rule, part.name).groupings}
    return replace(model, **rules, correlation={name: one for name, one in model.correlation.items() if name in left})


def _as_written(rule: str, own: str) -> str:
    """The user's own words, if the part's formula says the same."""
    return rule if str(parse(rule, "")) == own else own


def part_study(data: StudyData, number: int) -> StudyData:
    """One part as an ordinary study, with the joint study's models and settings."""
    part = data.parts[number]
    edges = [edge for edge in (part.data.numerics.max_edge, data.numerics.max_edge) if edge]
    prefix = f"In the part {part.name}: "
    return replace(
        part.data,
        records=replace(part.data.records, time_unit=data.records.time_unit),
        models={name: own_model(data, part, model, name) for name, model in data.models.items()},
        numerics=replace(data.numerics, max_edge=min(edges, default=None), file=None),
        priors=data.priors,
        notes=tuple(reworded(note, note.removeprefix(prefix)) for note in data.notes if note.startswith(prefix)),
        source=f"{data.source}: parts.{part.name}",
    )
