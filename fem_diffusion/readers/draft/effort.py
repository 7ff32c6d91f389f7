"""The questions about effort: when each site was searched, or each trap was open."""

import pandas as pd

from fem_diffusion.readers.draft.guesses import SEARCH_WORDS, Guess
from fem_diffusion.readers.draft.plan import Entry, Plan
from fem_diffusion.readers.draft.questions import NONE, POSITIVE, as_number
from fem_diffusion.readers.draft.roles import (
    AXES,
    COORDINATES,
    ask_coordinates,
    ask_time,
    for_each_layout,
    is_sure_of_site,
    site_column,
)
from fem_diffusion.readers.draft.sites import ask_unvisited
from fem_diffusion.readers.draft.survey import Item

ALL = "all"


def ask_effort(plan: Plan, fieldwork: str) -> None:
    """The tables of openings and of searches, or what stands in for them."""
    has_traps = _ask_traps(plan, fieldwork)
    if "tracks" not in plan.parts:
        _ask_searches(plan, beside_traps=has_traps)
    if ALL in (plan.data.get("searches"), plan.data.get("traps")):
        ask_unvisited(plan)


def _candidates(plan: Plan) -> list[Guess]:
    """The tables that are still free, and that of the sites, which may say when each trap was open."""
    sites = [plan.guesses[entry.item] for entry in plan.parts.get("sites", []) if entry.item.is_timed]
    captures = [entry.item for entry in plan.parts["captures"]]
    # A table of counts that has its zeros lists the searches too.
    counts = [plan.guesses[entry.item] for entry in plan.parts["captures"] if entry.roles.get("count")]
    return [*plan.unused_tables, *(guess for guess in sites if guess.item not in captures), *counts]


def _with_continuations(ranked: list[Guess]) -> list[Item]:
    """The first table, and those with the same columns that are no copies of it."""
    chosen = [guess.item for guess in ranked[:1]]
    for other in (guess.item for guess in ranked[1:]):
        if list(other.frame) == list(chosen[0].frame):
            repeated = pd.concat([item.frame for item in (*chosen, other)]).duplicated().sum()
            chosen += [other] if repeated < len(other.frame) / 2 else []
    return chosen


def _likely_searches(plan: Plan) -> list[Guess]:
    """The tables of times and sites, the likeliest first. One of measurements is more likely a survey of the ground."""

    def is_named(guess: Guess) -> bool:
        return guess.item.mentions(*SEARCH_WORDS) or bool(guess.contents.usual("effort"))

    def is_likely(guess: Guess) -> bool:
        if is_named(guess):
            return guess.item.is_timed
        is_measured = any(column.is_measured for column in guess.contents.others())
        has_marks = guess.mark is not None and guess.is_marked and guess.mark.hints_at("individual")
        return guess.item.is_timed and bool(guess.site) and not (is_measured or has_marks or guess.repeats_visits)

    likely = filter(is_likely, plan.unused_tables)
    return sorted(likely, key=lambda guess: (is_named(guess), guess.item.title == "searches"), reverse=True)


def _ask_traps(plan: Plan, fieldwork: str) -> bool:
    candidates = _candidates(plan)
    openings = [guess for guess in candidates if guess.opening and not guess.item.mentions(*SEARCH_WORDS)]
    guess: list[Item] | str = NONE
    if fieldwork == "traps":
        guess = _with_continuations(openings or _likely_searches(plan)) or ALL
    elif fieldwork == "batches":
        guess = _with_continuations(openings) or (NONE if _likely_searches(plan) else ALL)
    words = {
        ALL: "no file: every trap was open throughout, and emptied at every time with a catch",
        NONE: "there were no traps: the sites were searched",
    }
    text = "Which file says when each trap was open?"
    chosen = plan.ask_files(
        "traps",
        text,
        [each.item for each in candidates],
        guess,
        words,
        sure=fieldwork == "searches",
        likely=len(openings),
    )
    if chosen == ALL:
        plan.data["traps"] = ALL
    elif isinstance(chosen, list):
        for_each_layout([plan.add("traps", item) for item in chosen], lambda entry: _ask_openings(plan, entry))
    return chosen != NONE


def _ask_searches(plan: Plan, *, beside_traps: bool) -> None:
    likely = _likely_searches(plan)
    if beside_traps:
        likely = [guess for guess in likely if guess.item.mentions(*SEARCH_WORDS)]
    has_occasions = not plan.parts["captures"][0].item.has_rows
    words = {ALL: "no file: every site was searched on every day with a capture"}
    if has_occasions:
        words = {ALL: "no file: every site on every occasion, or as the usage of the traps says"}
    if beside_traps:
        words[NONE] = "there were only the traps"
    own = [] if beside_traps else [entry.item for entry in plan.parts["captures"] if _lists_empty_visits(entry)]
    guess = _with_continuations(likely) or own or (NONE if beside_traps else ALL)
    text = "Which file says when each site was searched? It lists the searches that found nothing too."
    sure = not likely and (beside_traps or has_occasions)
    chosen = plan.ask_files(
        "searches", text, [each.item for each in _candidates(plan)], guess, words, sure=sure, likely=len(likely)
    )
    if chosen == ALL:
        plan.data["searches"] = ALL
    elif isinstance(chosen, list):
        for_each_layout([plan.add("searches", item) for item in chosen], lambda entry: _ask_visits(plan, entry))


def _lists_empty_visits(captures: Entry) -> bool:
    """Whether a table of captures also has a row, with no mark, for each visit that found nothing."""
    marks = captures.roles.get("individual", [])
    return bool(marks) and captures.item.contents.table.missing(marks[0]).mean() > 0.05


def _is_wide(plan: Plan, item: Item) -> bool:
    """Whether a table has one column a time or one column a site. The reader then finds its way alone."""
    sites = plan.first("sites")
    ids = {cell for title in sites.roles.get("site", []) for cell in sites.item.frame[title]} if sites else set()
    by_site = sum(title in ids or title.removeprefix("X") in ids for title in item.frame)
    return bool(item.contents.headings) or 2 * by_site > len(item.frame.columns)


def _ask_site(plan: Plan, entry: Entry) -> None:
    guess = site_column(plan, entry.item)
    text = "Which column of {file} holds the site?"
    has_points = entry.item.kind == "points"
    words = {COORDINATES: "none: the rows have coordinates"} if has_points else {}
    words[NONE] = "each row holds for every site"
    sure = is_sure_of_site(plan, entry.item, guess)
    answer = plan.ask_columns(entry, "site", text, guess or next(iter(words)), words, several=True, sure=sure)
    if answer == NONE:
        entry.name_columns("site", [])
    elif answer == COORDINATES:
        ask_coordinates(plan, entry)
    else:
        plan.set_role(entry, "site", answer)


def _ask_amount(plan: Plan, entry: Entry) -> None:
    """Which column is the effort. Without other numbers in the table there is nothing to ask."""
    contents = entry.item.contents
    numeric = [column for column in contents.others(entry.taken) if column.numbers is not None]
    numeric = [column for column in numeric if len(column.values) > 1 and not column.is_serial]
    if sites := plan.first("sites"):
        numeric = [] if sites.item is entry.item else numeric
    guess = contents.usual("effort")
    text = "Which column of {file} holds the effort? An effort of 2 counts as two searches, or a trap twice as strong."
    sure = guess == ["effort"] or not (guess or numeric)
    answer = plan.ask_columns(entry, "effort", text, guess or NONE, {NONE: "all rows count alike"}, sure=sure)
    plan.set_role(entry, "effort", answer)


def _ask_visits(plan: Plan, entry: Entry) -> None:
    """The columns of a table of searches. A row may stand for a range of days."""
    if captures := next((each for each in plan.parts["captures"] if each.item is entry.item), None):
        _share_columns(plan, entry, captures)
        return
    if _is_wide(plan, entry.item):
        return
    _ask_site(plan, entry)
    start, end = plan.guesses[entry.item].opening or ([], [])
    if start and end and not entry.item.contents.usual("time"):
        for role, guess, day in (("start", start, "first"), ("end", end, "last")):
            text = f"Which column of {{file}} holds the {day} day of daily searches?"
            plan.set_role(entry, role, plan.ask_columns(entry, role, text, guess))
    else:
        ask_time(plan, entry)
    _ask_amount(plan, entry)


def _share_columns(plan: Plan, searches: Entry, captures: Entry) -> None:
    """Read the captures' own table as the searches: each time and site is one, however many rows it has."""
    named = {role: title for role, title in captures.keys.get("columns", {}).items() if role in ("time", "site", *AXES)}
    searches.keys |= {"columns": named} if named else {}
    searches.keys["ignore"] = [column.title for column in searches.item.contents.others(captures.roles.get("site", []))]
    plan.data["repeated_searches"] = "once"


def _ask_openings(plan: Plan, entry: Entry) -> None:
    """The columns of a table of traps: two of the start, the end and the length."""
    contents = entry.item.contents
    if not _is_wide(plan, entry.item):
        _ask_site(plan, entry)
        start, end = plan.guesses[entry.item].opening or ([], contents.usual("end", "traps") or contents.time)
        for role, guess, verb in (("start", start, "opened"), ("end", end, "emptied")):
            text = f"Which column of {{file}} says when the trap was {verb}? Join a date and an hour with +."
            answer = plan.ask_columns(entry, role, text, guess or NONE, {NONE: ""}, several=True)
            plan.set_role(entry, role, answer)
    if not (entry.roles.get("start") and entry.roles.get("end")):
        text = "For how many days (or units of your time) was a trap open each time?"
        guess = contents.usual("duration", "traps")
        answer = plan.ask_columns(entry, "duration", text, guess or "1", {"1": "one night"}, free=POSITIVE)
        if isinstance(answer, list):
            plan.set_role(entry, "duration", answer)
        else:
            plan.data["open_for"] = as_number(answer or "1")
    if "site" in entry.roles:
        _ask_amount(plan, entry)
