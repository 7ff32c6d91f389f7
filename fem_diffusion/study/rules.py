"""Checking a model's rules against a study, before any work."""

from dataclasses import dataclass, field, replace
from numbers import Integral

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study import covariates
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import MAX_CLASSES, PARAMETERS, Model, StudyData
from fem_diffusion.study.formula import Formula, parse
from fem_diffusion.study.parameters import TABLE
from fem_diffusion.study.parcels import IN_SITE
from fem_diffusion.study.quadrature import INDIVIDUAL, MOST_ANIMAL_EFFECTS
from fem_diffusion.study.rates import resolve

_NOT_IN_USE = {
    "p": "p is the chance of capture in a search, and this study has only traps. Give the formula to rate.",
    "rate": "rate belongs to traps that stay open, and this study has no data.traps. Give the formula to p.",
}


@dataclass(frozen=True)
class Checked:
    """A formula that suits a study, with its transforms fitted."""

    formula: Formula
    kinds: dict[str, str]
    """The kind of thing that each column of its terms describes."""
    grouping_kinds: dict[str, str] = field(default_factory=dict)
    """Likewise for the groupings of its random effects."""
    by_animal: bool = False
    """Whether it has `(1 | individual)`, which is not among the groupings."""
    dropped: tuple[str, ...] = ()
    """Of k: the columns that were named only in terms that do not vary over the ground."""

    @property
    def all_kinds(self) -> dict[str, str]:
        """Of both its terms and its groupings."""
        return self.kinds | self.grouping_kinds

    @property
    def groupings_of_animals(self) -> list[str]:
        """Those that an animal keeps for life."""
        named = [name for name, kind in self.grouping_kinds.items() if kind == "individual"]
        return named + [INDIVIDUAL] * self.by_animal

    def pooled(self) -> "Checked":
        """Without the random effects that have values in `theta`."""
        return replace(self, formula=replace(self.formula, random=()), grouping_kinds={})


def _idle(data: StudyData, parameter: str) -> bool:
    """Whether the study lacks the way of catching animals that this parameter describes."""
    records = data.records
    if parameter == "rate":
        return bool(records.traps.empty)
    return parameter == "p" and not records.traps.empty and not (records.searches["effort"] > 0).any()


def _of_the_animal(data: StudyData, column: str, what: str, where: str) -> str:
    known = list(data.records.individuals.columns)
    if column not in known:
        raise InputError(f"{where}: {what} a covariate of the animal, and '{column}' is none. {suggest(column, known)}")
    return "individual"


def _kind(data: StudyData, model: Model, parameter: str, column: str, where: str) -> str:
    if column == CLASS and model.classes:
        return "individual"
    if column == CLASS and not any(CLASS in names for names in covariates.sources(data, parameter).values()):
        raise InputError(f"{where}: names `class`, but the model has no classes. Add `classes = 2` to it.")
    if data.parts:
        covariates.check_shared(data, column, where)
    return covariates.kind_of(data, parameter, column, where)


def _grouping_kind(data: StudyData, parameter: str, column: str, where: str) -> str:
    """What a random effect's column describes, provided that the parameter can have such an effect."""
    possible = TABLE[parameter].groupings
    known = covariates.sources(data, parameter)
    kinds = [kind for kind in ("individual", "site", "day") if column in known[kind] and column != IN_SITE]
    if not kinds:
        choices = [INDIVIDUAL, *(name for kind in possible for name in known[kind] if name != IN_SITE)]
        raise InputError(
            f"{where}: (1 | {column}) needs a covariate of the {listing(possible).replace('individual', 'animal')}, "
            f"and '{column}' is none. {suggest(column, choices)}"
        )
    if kinds[0] not in possible:
        others = [name for name, about in TABLE.items() if kinds[0] in about.groupings]
        raise InputError(
            f"{where}: {parameter} cannot have (1 | {column}). An effect of the {kinds[0]} goes on {listing(others)}."
        )
    if column == "time" and not covariates.days_are_whole(data):
        raise InputError(
            f"{where}: (1 | time) cannot be used in this joint study, whose parts do not all begin and end at the "
            "start of a day. Add a column that names the day to each part's activity table, and group by that."
        )
    return kinds[0]


def _with_groupings(data: StudyData, parameter: str, formula: Formula, kinds: dict[str, str], where: str) -> Checked:
    # An effect of each animal within a group, as in (1 | species/individual), is an effect of each animal.
    random = tuple(grouping for grouping in formula.random if INDIVIDUAL not in grouping)
    by_animal = len(random) < len(formula.random)
    if by_animal and parameter == "share":
        raise InputError(f"{where}: share cannot have (1 | individual), since an animal has only one class. Remove it.")
    formula = replace(formula, random=random)
    grouping_kinds = {column: _grouping_kind(data, parameter, column, where) for column in formula.groupings}
    for grouping in random:
        name = ":".join(grouping)
        if len({grouping_kinds[column] for column in grouping}) > 1:
            raise InputError(
                f"{where}: (1 | {name}) mixes covariates of the animal, the site or the day. Give each its own term."
            )
        levelled = [
            column in formula.factors or not covariates.is_numeric(data, parameter, column, grouping_kinds[column])
            for column in grouping
        ]
        if all(levelled) and set(grouping) in map(set, formula.terms):
            raise InputError(f"{where}: has both {name} and (1 | {name}), which say the same. Keep one.")
    return Checked(formula, {column: kinds[column] for column in formula.columns}, grouping_kinds, by_animal)


def _formula(data: StudyData, model: Model, parameter: str, formula: Formula, where: str) -> Checked:
    if model.classes == 1:
        terms = (tuple(name for name in term if name != CLASS) for term in formula.terms)
        formula = replace(formula, terms=tuple(sorted(dict.fromkeys(terms), key=len)))
    kinds = {column: _kind(data, model, parameter, column, where) for column in formula.columns}
    if parameter == "k":
        of_the_ground = {column for column, kind in kinds.items() if kind in ("habitat", "site")}
        terms = (term for term in formula.terms if of_the_ground.intersection(formula.columns_in(term)))
        formula = replace(formula, terms=((), *terms))
    formula = covariates.with_fitted_transforms(data, parameter, formula, kinds, where)
    checked = _with_groupings(data, parameter, formula, kinds, where)
    return replace(checked, dropped=tuple(column for column in kinds if column not in checked.kinds))


def _share(data: StudyData, model: Model, where: str) -> Checked:
    """The log-odds of each class against the first: the formula's terms, each by class."""
    if not isinstance(model.share, str):
        raise InputError(f'{where}: is {model.share!r}. Give a formula such as "~ sex".')
    formula = parse(model.share, where, removal_wins=model.earlier_reading)
    kinds = {column: _of_the_animal(data, column, "share can only follow", where) for column in formula.columns}
    if formula.random and model.classes != 2:
        raise InputError(f"{where}: a random effect on share needs classes = 2. Take it out, or use two classes.")
    if formula.offsets:
        raise InputError(f"{where}: share cannot have an offset. Take it out.")
    formula = covariates.with_fitted_transforms(data, "share", formula, kinds, where)
    checked = _with_groupings(data, "share", formula, kinds, where)
    terms = ((), *((CLASS, *term) for term in formula.terms))
    return replace(checked, formula=replace(checked.formula, terms=terms), kinds={CLASS: "individual"} | kinds)


def _whole_model(data: StudyData, model: Model, formulas: dict[str, Checked], where: str) -> list[str]:
    """The problems that lie between the formulas."""
    problems = []
    if model.classes is None and model.share != Model.share:
        problems.append(f"{where}.share: the model has no classes. Add `classes = 2` to it.")
    if (model.classes or 1) > 1 and not any(CLASS in formulas[name].kinds for name in formulas if name != "share"):
        problems.append(
            f"{where}: has {model.classes} classes, but they do not differ. Name `class` in a formula, such as "
            'D = "~ class" or k = "~ habitat * class".'
        )
    if model.classes and any(CLASS in names for names in covariates.sources(data).values()):
        problems.append(f"{where}: `class` stands for the unseen classes, but is also a column. Rename the column.")
    groupings = {grouping for checked in formulas.values() for grouping in checked.formula.random}
    if unused := [name for name in model.correlation if (name,) not in groupings]:
        mend = "Animals cannot be related." if INDIVIDUAL in unused else f"Add (1 | {unused[0]}) to one."
        problems.append(
            f"{where}.correlation: is for {listing(unused)}, but no formula has that random effect among groups. {mend}"
        )
    by_animal = [name for name, checked in formulas.items() if checked.by_animal]
    if len(by_animal) > MOST_ANIMAL_EFFECTS:
        problems.append(
            f"{where}: has (1 | individual) on {listing(by_animal)}, and {MOST_ANIMAL_EFFECTS} parameters are the "
            "most, since each multiplies the work by 9 or more. Take one out, or use classes."
        )
    return problems


def check_model(data: StudyData, model: Model, name: str) -> dict[str, Checked]:
    """Check a model's rules. Returns the formulas of the parameters that the study's field work involves."""
    classes = model.classes
    place = f"{data.source}: models.{name}"
    if classes is not None and (
        isinstance(classes, bool) or not isinstance(classes, Integral) or not 1 <= classes <= MAX_CLASSES
    ):
        raise InputError(f"{place}.classes: is {classes!r}. Give a whole number from 1 to {MAX_CLASSES}.")
    formulas = {}
    problems: list[str] = []
    for parameter in (*PARAMETERS, "share") if (classes or 1) > 1 else PARAMETERS:
        rule = getattr(model, parameter)
        where = f"{place}.{parameter}"
        try:
            if parameter == "share":
                formulas[parameter] = _share(data, model, where)
            elif not isinstance(rule, str):
                resolve(parameter, rule, data.landscape, where)
            else:
                formula = parse(rule, where, removal_wins=model.earlier_reading)
                if not _idle(data, parameter):
                    formulas[parameter] = _formula(data, model, parameter, formula, where)
                elif formula.columns or formula.random:
                    raise InputError(f"{where}: {_NOT_IN_USE[parameter]}")
        except InputError as error:
            problems += error.problems
    if problems := problems or _whole_model(data, model, formulas, place):
        raise InputError(*problems)
    return formulas
