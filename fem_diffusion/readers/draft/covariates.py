"""The tables that are left: unmarked animals, each day's activity, and covariates."""

from fem_diffusion.readers.draft.contents import Column
from fem_diffusion.readers.draft.guesses import Guess
from fem_diffusion.readers.draft.plan import Plan
from fem_diffusion.readers.draft.questions import NONE
from fem_diffusion.readers.draft.roles import ask_place, ask_time
from fem_diffusion.readers.tables.cells import fold


def ask_other_tables(plan: Plan) -> None:
    """Each is asked about only if some table looks like it."""
    _ask_encounters(plan)
    _ask_activity(plan)
    _ask_covariates(plan)


def _ask_encounters(plan: Plan) -> None:
    tables = plan.unused_tables
    guess = [table.item for table in tables if table.is_counted and table.item.mentions("unmarked", "encounter")][:1]
    text = "Which file counts the animals that were caught and not marked?"
    chosen = plan.ask_files(
        "encounters", text, [table.item for table in tables], guess or NONE, {NONE: ""}, sure=not guess
    )
    for item in chosen if isinstance(chosen, list) else []:
        entry = plan.add("encounters", item)
        ask_time(plan, entry)
        ask_place(plan, entry)
        counts = [column.title for column in plan.guesses[item].counts(entry.taken)]
        plan.set_role(
            entry, "count", plan.ask_columns(entry, "count", "Which column of {file} counts them?", counts[:1])
        )


def _is_daily(table: Guess) -> bool:
    time = table.contents.time
    return bool(time) and not table.site and table.item.kind == "table" and not table.item.frame.duplicated(time).any()


def _ask_activity(plan: Plan) -> None:
    tables = [table for table in plan.unused_tables if _is_daily(table)]
    guess = [table.item for table in tables if table.contents.usual("activity") or table.item.mentions("activ")][:1]
    text = "Which file gives the share of each day that was fit for movement?"
    chosen = plan.ask_files(
        "activity", text, [table.item for table in tables], guess or NONE, {NONE: ""}, sure=not guess
    )
    for item in chosen if isinstance(chosen, list) else []:
        entry = plan.add("activity", item)
        ask_time(plan, entry)
        shares = [
            column.title
            for column in item.contents.others()
            if column.numbers is not None and column.numbers.between(0, 1).all()
        ]
        text = "Which column of {file} holds that share, from 0 to 1?"
        answer = plan.ask_columns(entry, "activity", text, item.contents.usual("activity") or shares[:1])
        plan.set_role(entry, "activity", answer)


def _ask_covariates(plan: Plan) -> None:
    """Covariates change nothing until a formula names one, so the tables that fit are taken unasked."""
    joins = {table.item: by for table in plan.unused_tables if (by := _joined_by(plan, table))}
    text = "Which files hold covariates of the animals, the sites or the days?"
    chosen = plan.ask_files("covariates", text, joins, list(joins) or NONE, {NONE: ""}, sure=True)
    for item in chosen if isinstance(chosen, list) else []:
        plan.add("covariates", item, by=joins[item])


def _joined_by(plan: Plan, table: Guess) -> dict[str, str | list[str]] | None:
    """The key `by` of a table with one row a day, an animal, a site or a level such as a species."""
    contents = table.contents
    if _is_daily(table) and contents.others():
        return {"time": contents.time if contents.time[1:] else contents.time[0]}
    rows, columns = table.item.frame.shape
    # A square table of many columns is a matrix, such as one of correlations.
    if table.item.kind != "table" or table.item.is_timed or not 2 <= columns <= max(rows, 12):
        return None
    key = next(iter(contents.columns.values()))
    for name, known in _joinable(plan).items() if key.cells.is_unique else []:
        # Small numbers are in any table, so there the names must agree.
        is_telling = key.numbers is None or fold(key.title) in (fold(known.title), fold(name))
        if is_telling and len(key.values & known.values) > 0.8 * len(known.values):
            return {name: key.title}
    return None


def _joinable(plan: Plan) -> dict[str, Column]:
    """The captures' columns, by the name under which `by` knows each."""
    captures = plan.parts["captures"][0]
    contents = captures.item.contents
    roles = {role: titles for role, titles in captures.roles.items() if role in ("individual", "site")}
    columns = {role: contents.columns[titles[0]] for role, titles in roles.items() if len(titles) == 1}
    return columns | {column.title: column for column in contents.others(captures.taken)}
