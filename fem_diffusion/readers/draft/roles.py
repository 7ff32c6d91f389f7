"""The questions that several tables share: which columns say when, and where."""

from collections.abc import Callable

from fem_diffusion.readers.draft.guesses import site_ids
from fem_diffusion.readers.draft.plan import Entry, Needed, Plan
from fem_diffusion.readers.draft.questions import Question
from fem_diffusion.readers.draft.survey import Item, points_of
from fem_diffusion.readers.maps import systems
from fem_diffusion.readers.tables.cells import fold

COORDINATES = "coordinates"
_DEGREES = "EPSG:4326"
AXES = {"x": "x (east, or longitude)", "y": "y (north, or latitude)"}


def for_each_layout(entries: list[Entry], ask: Callable[[Entry], None]) -> None:
    """Ask about each file's columns. A file with the columns of an earlier one takes its answers."""
    asked: dict[tuple[str, ...], Entry] = {}
    for entry in entries:
        earlier = asked.setdefault(tuple(entry.item.frame), entry)
        if earlier is entry:
            ask(entry)
        else:
            entry.keys |= earlier.keys
            entry.roles |= earlier.roles


def is_sure_of_time(item: Item) -> bool:
    """Whether the guess at the time is the only column of dates, or is called "time" in a table without dates."""
    contents = item.contents
    return bool(contents.time) and (
        contents.time == contents.dated or (contents.time, contents.dated) == (["time"], [])
    )


def ask_time(plan: Plan, entry: Entry) -> None:
    """Which columns hold the time."""
    text = "Which column of {file} holds the date or time?"
    guess = entry.item.contents.time
    answer = plan.ask_columns(entry, "time", text, guess, several=True, sure=is_sure_of_time(entry.item))
    plan.set_role(entry, "time", answer)


def site_column(plan: Plan, item: Item) -> list[str]:
    """The likeliest column with the ids of the sites that have been chosen."""
    guess = plan.guesses[item]
    sites = plan.first("sites")
    if sites is not None and "site" in sites.roles:
        for link in guess.links:
            if link.places is sites.item and [link.id_column] == sites.roles["site"] and link.column:
                return [link.column]
    return guess.site


def is_sure_of_site(plan: Plan, item: Item, titles: list[str]) -> bool:
    """Whether a column is called "site", and holds the ids of the sites that have been chosen."""
    sites = plan.first("sites")
    if list(map(fold, titles)) != ["site"] or sites is None or not sites.roles.get("site"):
        return False
    return not item.contents.columns[titles[0]].values.isdisjoint(site_ids(sites.item, sites.roles["site"][0]))


def ask_place(plan: Plan, entry: Entry) -> None:
    """Which column holds the site, or else the coordinates."""
    item = entry.item
    guess = [] if "tracks" in plan.parts else site_column(plan, item)
    has_points = item.kind == "points"
    answer = plan.ask_columns(
        entry,
        "site",
        "Which column of {file} says at which site?",
        guess or (COORDINATES if has_points else None),
        {COORDINATES: "none: the rows have coordinates"},
        several=True,
        sure=is_sure_of_site(plan, item, guess) or (has_points and not guess),
    )
    if answer != COORDINATES:
        plan.set_role(entry, "site", answer)
        return
    if item.contents.usual("site"):
        entry.name_columns("site", [])
    ask_coordinates(plan, entry)


def ask_axes(plan: Plan, entry: Entry) -> dict[str, str | Needed]:
    """The columns of x and y that the reader would not take by itself. The item's points follow the answers."""
    item = entry.item
    if item.has_own_shapes:
        return {}
    named: dict[str, str | Needed] = {}
    for position, (axis, meaning) in enumerate(AXES.items()):
        guess = (item.contents.axes or item.contents.number_pair)[position : position + 1]
        usual = item.contents.usual(axis)
        text = f"Which column of {{file}} is {meaning}?"
        answer = plan.ask_columns(entry, axis, text, guess, sure=bool(usual) and guess == usual)
        entry.roles[axis] = list(answer or [])
        if answer != usual:
            named[axis] = answer[0] if answer else Needed("")
    axes = [*entry.roles["x"], *entry.roles["y"]]
    if len(axes) == 2 and axes != item.contents.axes:
        item.shapes = points_of(item.contents.table, axes)
    return named


def ask_coordinates(plan: Plan, entry: Entry) -> None:
    """Which columns of a field table hold its points, and in which system."""
    if named := ask_axes(plan, entry):
        entry.keys.setdefault("columns", {}).update(named)
    ask_degrees(plan, entry)


def ask_degrees(plan: Plan, entry: Entry) -> None:
    """Whether numbers that could be degrees, and that state no system, are so."""
    item = entry.item
    if item.crs is not None or item.likely_crs is None:
        return
    choices = {_DEGREES: "longitude and latitude (WGS 84)", systems.LOCAL: "metres on a grid of your own"}
    sites = plan.first("sites")
    is_local = (
        sites is not None and sites is not entry and sites.keys.get("crs", sites.item.likely_crs) in (None, "local")
    )
    text = f"The coordinates of {item.name} could be degrees or metres. Which are they?"
    default = systems.LOCAL if is_local or _are_round(item) else _DEGREES
    entry.keys["crs"] = plan.interview.ask(Question(f"{entry.id}.crs", text, choices, default))
    item.crs = systems.LONLAT if entry.keys["crs"] == _DEGREES else systems.LOCAL


def _are_round(item: Item) -> bool:
    """Whether all coordinates are whole numbers, as degrees never are."""
    numbers = [item.contents.columns[title].numbers for title in item.contents.axes]
    return bool(numbers) and all(values is not None and not (values % 1).any() for values in numbers)
