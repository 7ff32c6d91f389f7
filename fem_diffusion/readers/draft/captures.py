"""Choosing the captures: a file of another program, batches with their releases, or tables of marked animals."""

from fem_diffusion.readers.draft.columns import Columns, distinct, find_count, find_marks, numbers_in
from fem_diffusion.readers.draft.plan import Choice, Plan, table_choice
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field.ids import SiteIds, loose
from fem_diffusion.readers.field.individuals import ids_restart
from fem_diffusion.readers.tables.cells import fold

SEARCH_WORDS = ("search", "effort", "survey", "visit")
CAPTURE_WORDS = ("capt", "mark", "catch", "resight", "histor")
Tables = list[tuple[Item, Columns]]


def choose_captures(plan: Plan, tables: Tables, sites: SiteIds) -> None:
    """Add the captures to the plan, and any releases."""
    programs = [item for item in plan.items if item.kind in ("secr", "mark")]
    if programs:
        own = [
            item
            for item in programs
            if item.keys["file"] in (site.item.keys["file"] for site in plan.parts.get("sites", []))
        ]
        plan.add(
            "captures",
            Choice(max(own or programs, key=lambda item: ("object" not in item.keys, item.mentions("capt")))),
        )
    elif not _batches(plan, tables):
        _captures(plan, tables, sites)


def _is_placed(item: Item, columns: Columns) -> bool:
    return "site" in columns.roles or item.kind == "points"


def _batches(plan: Plan, tables: Tables) -> bool:
    """Look for releases with one row a batch, and catches of fewer animals with those batches' marks."""
    events = [(item, columns, find_count(columns)) for item, columns in tables if "time" in columns.roles]
    found = []
    for item, columns, count in events:
        sizes = numbers_in(columns.table, count) if count else None
        if sizes is None or sizes.median() < 2:
            continue
        for other, catches, caught in events:
            numbers = numbers_in(catches.table, caught) if caught else None
            fewer = (len(other.frame) if numbers is None else numbers.sum()) < sizes.sum()
            marks = _shared_marks(columns, catches, (count, caught)) if other is not item and fewer else None
            said = item.mentions("releas", "batch") + other.mentions(*CAPTURE_WORDS)
            single = len(item.frame) == 1 and other is not item and fewer and caught
            if (marks or single) and _is_placed(other, catches) and (caught or said == 2):
                found.append(((bool(caught), said), marks, (item, columns, count), (other, catches, caught)))
    if not found:
        return False
    _, marks, *pair = max(found, key=lambda option: option[0])
    for at, (key, (item, columns, count)) in enumerate(zip(("releases", "captures"), pair, strict=True)):
        columns.roles |= ({"count": [count]} if count else {}) | ({"batch": [marks[at]]} if marks else {})
        plan.add(key, table_choice(item, columns, "batch", "time", "count", "place"))
    plan.guesses.append(
        f"that the animals of {pair[0][0].name} were marked in batches, and not released again if caught"
    )
    return True


def _shared_marks(releases: Columns, catches: Columns, counts: tuple[str | None, ...]) -> tuple[str, str] | None:
    for title in releases.free:
        marks = releases.table.frame[title]
        for other in catches.free if marks.is_unique and title not in counts else ():
            seen = distinct(catches.table.frame[other])
            numbers = all(map(str.isdigit, seen))  # Small numbers are in any table, so their names must agree.
            if other not in counts and seen and seen <= distinct(marks) and (not numbers or fold(title) == fold(other)):
                return title, other
    return None


def _captures(plan: Plan, tables: Tables, sites: SiteIds) -> None:
    """The likeliest table of marked animals, and those that go with it."""
    options = []
    for item, columns in tables:
        if item.mentions(*SEARCH_WORDS, "weather", "activ") and "individual" not in columns.usual:
            continue
        if columns.headings and _is_histories(item, columns, sites):
            options.append((_histories(item, columns), True))
        elif "time" in columns.roles and _is_placed(item, columns) and (marks := find_marks(columns)):
            recurs = not item.frame[marks[0]].is_unique
            if (recurs or item.mentions(*CAPTURE_WORDS, "releas") or len(tables) == 1 or fold(marks[0]) != "id") and (
                marks[1] or not find_count(columns)
            ):
                options.append((_marked(item, columns, marks[0]), marks[1]))
    if not options:
        _counts_alone(plan, tables)
        return

    def rank(option: tuple[Choice, bool]) -> tuple[bool | int, ...]:
        choice, named = option
        return choice.item.mentions(*CAPTURE_WORDS), named, not choice.doubts, len(choice.item.frame)

    chosen = [max(options, key=rank)[0]]
    for choice, named in sorted(options, key=rank, reverse=True):
        if named and choice is not chosen[0] and _goes_with(choice, chosen):
            chosen.append(choice)
    plan.parts["captures"] = sorted(
        chosen, key=lambda choice: (choice.item.mentions("recap", "resight"), choice.item.name)
    )
    if len(chosen) > 1:
        names = " and ".join(choice.item.name for choice in plan.parts["captures"][:4])
        plan.guesses.append(f"that {names} hold captures of one set of animals, and are to be stacked")


def _marked(item: Item, columns: Columns, title: str) -> Choice:
    columns.roles["individual"] = [title]
    frame = item.frame
    missing = columns.table.missing
    restarts = [other for other in columns.free if ids_restart(frame[title], frame[other].mask(missing(other)))][:1]
    choice = table_choice(item, columns, "individual", "time", "place")
    if restarts:
        choice.keys["columns"]["individual"] = [title, *restarts]
        choice.keys["factors"] = restarts
        choice.doubts.append(f"that the ids of {item.name} start again for each '{restarts[0]}'")
    return choice


def _goes_with(choice: Choice, chosen: list[Choice]) -> bool:
    """Whether a table has more captures of the same study, and is no copy of one that is taken."""

    def captures(item: Item) -> set[tuple[str, ...]]:
        assert item.columns is not None
        if "time" not in item.columns.roles:
            return set()
        return set(zip(item.columns.cells("individual").map(loose), item.columns.cells("time"), strict=True))

    own = captures(choice.item)
    taken = set().union(*(captures(other.item) for other in chosen))
    if not own or not taken or len(own & taken) > min(len(own), len(taken)) / 2:
        return False
    marks, known = ({mark for mark, _ in pairs} for pairs in (own, taken))
    same_header = any(list(choice.item.frame) == list(other.item.frame) for other in chosen)
    pair = sorted(item.mentions("recap", "resight") for item in (choice.item, chosen[0].item)) == [False, True]
    return same_header or pair or len(marks & known) > min(len(marks), len(known)) / 2


def _is_histories(item: Item, columns: Columns, sites: SiteIds) -> bool:
    """Whether a wide table has one row an animal, and not one a site."""
    cells = distinct(item.frame[columns.headings].stack()) - {"0"}
    fixed = [item.frame[title] for title in item.frame if title not in columns.headings]
    listed = [set(map(sites.match, column)) for column in fixed if column.is_unique]
    by_site = any(None not in ids and len(ids) > 0.8 * len(sites.known) for ids in listed)
    if by_site and "individual" not in columns.usual:
        return False
    named = sum(sites.match(cell) is not None for cell in cells)
    return named > 0.8 * len(cells) or "individual" in columns.usual


def _histories(item: Item, columns: Columns) -> Choice:
    if ids := columns.usual.get("individual") or [title for title in columns.free if item.frame[title].is_unique][:1]:
        columns.roles["individual"] = ids
    choice = table_choice(item, columns, "individual")
    choice.doubts.append(f"that {item.name} has one row an animal and one column a time, with the site in each cell")
    return choice


def _counts_alone(plan: Plan, tables: Tables) -> None:
    """Catches that are counted, and not marked singly, say nothing without their releases."""
    for item, columns in tables:
        if "time" in columns.roles and _is_placed(item, columns) and (count := find_count(columns)):
            columns.roles["count"] = [count]
            plan.add("captures", table_choice(item, columns, "time", "count", "place"))
            plan.needed["releases"] = (
                f'"releases.csv"  # NEEDED: batch, time, count, and site or x, y; {item.name} has counts and no marks'
            )
            return
