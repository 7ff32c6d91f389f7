"""The first questions: the kind of field work, the files of captures, and their marks."""

from fem_diffusion.readers.draft.guesses import SEARCH_WORDS, Guess
from fem_diffusion.readers.draft.plan import Entry, Plan
from fem_diffusion.readers.draft.questions import NONE, Question
from fem_diffusion.readers.draft.roles import ask_place, ask_time, for_each_layout
from fem_diffusion.readers.draft.stream import ask_stream
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import loose
from fem_diffusion.readers.field.individuals import ids_restart
from fem_diffusion.readers.tables.cells import fold

_FIELDWORK = {
    "searches": "each animal has its own mark, and sites were searched",
    "traps": "each animal has its own mark, and traps stayed open between checks",
    "batches": "animals were marked in batches, as with dust, and catches were counted",
}


def ranked_captures(plan: Plan) -> list[Guess]:
    """The tables that could hold the captures, the likeliest first."""
    return sorted(plan.guesses.values(), key=lambda guess: guess.rank_as_captures, reverse=True)


def ask_fieldwork(plan: Plan) -> str:
    """One of "searches", "traps" and "batches". It is sure where a table bears its part's name."""
    best, *others = ranked_captures(plan)
    titles = {fold(other.item.title): other for other in others}
    openings = [other for other in others if other.opening and not other.item.mentions(*SEARCH_WORDS)]
    if best.is_counted:
        default = "batches"
        sure = "releases" in titles
    elif any(other.is_placed for other in openings) or any(_is_trap_log(other.item) for other in others):
        default = "traps"
        sure = titles.get("traps") in openings
    else:
        default = "searches"
        sure = "searches" in titles or best.item.kind == "mark" or any(item.is_walk for item in plan.items)
    return (
        plan.interview.ask(Question("fieldwork", "What kind of field work was it?", _FIELDWORK, default, sure=sure))
        or ""
    )


def _is_trap_log(item: Item) -> bool:
    return item.is_timed and item.mentions("trap") and not item.mentions(*SEARCH_WORDS)


def ask_capture_files(plan: Plan, fieldwork: str) -> None:
    """Which files hold the captures. Several are stacked."""
    ranked = ranked_captures(plan)
    best = ranked[0]
    guess = [best]
    for other in ranked[1:] if fieldwork != "batches" else []:
        if _continues(other, guess):
            guess.append(other)
    items = sorted((each.item for each in guess), key=lambda item: (item.mentions("recap"), item.name))
    is_likely = best.item.is_timed or best.item.kind != "points" or best.item.mentions("capt", "catch")
    chosen = plan.ask_files(
        "captures",
        "Which file holds the catches?" if fieldwork == "batches" else "Which file holds the captures?",
        [each.item for each in ranked],
        items if is_likely else NONE,
        {NONE: "there are none yet"},
        sure=len(ranked) == 1 and is_likely,
        likely=sum(each.is_marked or each.item.mentions("capt") for each in ranked),
    )
    for item in chosen if isinstance(chosen, list) else []:
        plan.add("captures", item)


def _sightings(guess: Guess) -> set[tuple[str, str]]:
    if guess.mark is None or not guess.contents.time:
        return set()
    frame = guess.item.frame
    return set(zip(frame[guess.mark.title].map(loose), frame[guess.contents.time[0]], strict=True))


def _continues(guess: Guess, chosen: list[Guess]) -> bool:
    """Whether a table has more captures of the same animals or in the same columns, and is no copy."""
    if guess.mark is None or not guess.is_placed or guess.item.mentions(*SEARCH_WORDS):
        return False
    own = _sightings(guess)
    taken = set().union(*map(_sightings, chosen))
    if not own or not taken or len(own & taken) > min(len(own), len(taken)) / 2:
        return False
    if any(other.mark is not None and guess.mark.cells.equals(other.mark.cells) for other in chosen):
        return False
    if any(list(guess.item.frame) == list(other.item.frame) for other in chosen):
        return True
    marks = {mark for mark, _ in own}
    known = {mark for mark, _ in taken}
    # Small numbers are in any table, so there the name or the layout must speak for it too.
    is_telling = guess.mark.numbers is None or guess.mark.hints_at("individual") or guess.repeats_visits
    return is_telling and len(marks & known) > min(len(marks), len(known)) / 2


def ask_capture_columns(plan: Plan, *, along_stream: bool) -> None:
    """Which columns say who, when and where."""

    def ask(entry: Entry) -> None:
        is_wide = _ask_if_wide(plan, entry)
        _ask_marks(plan, entry, is_wide=is_wide)
        if not is_wide:
            ask_time(plan, entry)
        if along_stream:
            ask_stream(plan, entry)
        elif not is_wide:
            ask_place(plan, entry)

    for_each_layout([entry for entry in plan.parts["captures"] if entry.item.has_rows], ask)


def _ask_if_wide(plan: Plan, entry: Entry) -> bool:
    item = entry.item
    if not item.contents.headings and (item.contents.time or item.keys.get("header") is not False):
        return False
    choices = {
        "wide": "one row an animal and one column a time, with the site in each cell",
        "table": "one row a capture",
    }
    text = f"How is {item.name} laid out?"
    default = "wide" if item.contents.headings else "table"
    question = Question(f"{entry.id}.format", text, choices, default, table=item.table)
    entry.keys["format"] = plan.interview.ask(question)
    return bool(entry.keys["format"] == "wide")


def _ask_marks(plan: Plan, entry: Entry, *, is_wide: bool) -> None:
    guess = plan.guesses[entry.item]
    titles = [guess.mark.title] if guess.mark else []
    if is_wide and not (guess.mark and guess.mark.cells.is_unique):
        titles = []
    text = "Which column of {file} holds the animal's mark?"
    if restarts := _restarts(entry.item, titles):
        text += f" The marks seem to start again for each '{restarts[0]}'. If so, keep both columns."
    words = {NONE: "each row is an animal of its own"} if is_wide else {}
    default = [*titles, *restarts] or (NONE if is_wide else None)
    answer = plan.ask_columns(entry, "individual", text, default, words, several=True)
    plan.set_role(entry, "individual", answer)
    if isinstance(answer, list) and answer[1:]:
        entry.keys["factors"] = answer[1:]


def _restarts(item: Item, marks: list[str]) -> list[str]:
    """The column, if any, for each of whose levels the marks were given out afresh."""
    others = item.contents.others(marks) if marks else []
    cells = item.frame
    return [other.title for other in others if ids_restart(cells[marks[0]], other.cells.reindex(cells.index))][:1]
