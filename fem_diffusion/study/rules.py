"""Checking a model's rules against a study, before any work."""

from dataclasses import replace
from numbers import Integral

from fem_diffusion.errors import InputError, listing, suggest
from fem_diffusion.study import covariates
from fem_diffusion.study.classes import CLASS
from fem_diffusion.study.data import MAX_CLASSES, PARAMETERS, Model, StudyData
from fem_diffusion.study.formula import Formula, parse
from fem_diffusion.study.rates import resolve

Checked = tuple[Formula, dict[str, str]]
"""A formula, with the kind of thing that each of its columns describes."""
_NOT_IN_USE = {
    "p": "p is the chance of capture in a search, and this study has only traps. Give the formula to rate.",
    "rate": "rate belongs to traps that stay open, and this study has no data.traps. Give the formula to p.",
}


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
    return covariates.kind_of(data, parameter, column, where)


def _with_groupings(data: StudyData, formula: Formula, kinds: dict[str, str], where: str) -> Checked:
    for column in formula.groupings:
        _of_the_animal(data, column, f"(1 | {column}) needs", where)
        numeric = data.records.individuals[column].dtype.kind == "f" and column not in formula.factors
        if (column,) in formula.terms and not numeric:
            raise InputError(f"{where}: has both {column} and (1 | {column}), which say the same. Keep one.")
    return formula, {column: kinds[column] for column in formula.columns}


def _formula(data: StudyData, model: Model, parameter: str, formula: Formula, where: str) -> Checked:
    if model.classes == 1:
        terms = (tuple(column for column in term if column != CLASS) for term in formula.terms)
        formula = replace(formula, terms=tuple(sorted(dict.fromkeys(terms), key=len)))
    kinds = {column: _kind(data, model, parameter, column, where) for column in formula.columns}
    if parameter == "k":
        terms = (term for term in formula.terms if any(kinds[column] == "habitat" for column in term))
        formula = replace(formula, terms=((), *terms))
    return _with_groupings(data, formula, kinds, where)


def _share(data: StudyData, model: Model, where: str) -> Checked:
    """The log-odds of each class against the first: the formula's terms, each by class."""
    if not isinstance(model.share, str):
        raise InputError(f'{where}: is {model.share!r}. Give a formula such as "~ sex".')
    formula = parse(model.share, where)
    kinds = {column: _of_the_animal(data, column, "share can only follow", where) for column in formula.columns}
    if formula.groupings and model.classes != 2:
        raise InputError(f"{where}: a random effect on share needs classes = 2. Take it out, or use two classes.")
    formula = _with_groupings(data, formula, kinds, where)[0]
    terms = ((), *((CLASS, *term) for term in formula.terms))
    return replace(formula, terms=terms), {CLASS: "individual"} | kinds


def _whole_model(data: StudyData, model: Model, formulas: dict[str, Checked], where: str) -> list[str]:
    problems = []
    if model.classes is None and model.share != Model.share:
        problems.append(f"{where}.share: the model has no classes. Add `classes = 2` to it.")
    if (model.classes or 1) > 1 and not any(CLASS in formulas[name][1] for name in formulas if name != "share"):
        problems.append(
            f"{where}: has {model.classes} classes, but they do not differ. Name `class` in a formula, such as "
            'D = "~ class" or k = "~ habitat * class".'
        )
    if model.classes and any(CLASS in names for names in covariates.sources(data).values()):
        problems.append(f"{where}: `class` stands for the unseen classes, but is also a column. Rename the column.")
    groupings = {column for formula, _ in formulas.values() for column in formula.groupings}
    if unused := [name for name in model.correlation if name not in groupings]:
        problems.append(
            f"{where}.correlation: is for {listing(unused)}, but no formula has (1 | {unused[0]}). Add that to one."
        )
    return problems


def check_model(data: StudyData, model: Model, name: str) -> dict[str, Checked]:
    """Check a model's rules. Returns each formula with the kinds of its columns."""
    formulas = {}
    classes = model.classes
    place = f"{data.source}: models.{name}"
    if classes is not None and (
        isinstance(classes, bool) or not isinstance(classes, Integral) or not 1 <= classes <= MAX_CLASSES
    ):
        raise InputError(f"{place}.classes: is {classes!r}. Give a whole number from 1 to {MAX_CLASSES}.")
    problems: list[str] = []
    for parameter in (*PARAMETERS, "share") if (classes or 1) > 1 else PARAMETERS:
        rule = getattr(model, parameter)
        where = f"{place}.{parameter}"
        try:
            if parameter == "share":
                formulas[parameter] = _share(data, model, where)
            elif not isinstance(rule, str):
                resolve(parameter, rule, data.landscape, where)
            elif not _idle(data, parameter):
                formulas[parameter] = _formula(data, model, parameter, parse(rule, where), where)
            elif (formula := parse(rule, where)).columns or formula.groupings:
                raise InputError(f"{where}: {_NOT_IN_USE[parameter]}")
        except InputError as error:
            problems += error.problems
    if problems := problems or _whole_model(data, model, formulas, place):
        raise InputError(*problems)
    return formulas
