"""The questions about batch marks: the counted catches, and the releases in a file, beside the catches, or typed in."""

from datetime import timedelta
from itertools import combinations

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.readers.draft.contents import Column
from fem_diffusion.readers.draft.guesses import Guess
from fem_diffusion.readers.draft.plan import Entry, Needed, Plan
from fem_diffusion.readers.draft.questions import NONE, NUMBER, POSITIVE, TEXT, Free, Question, as_number
from fem_diffusion.readers.draft.roles import AXES, COORDINATES, ask_degrees, ask_place, is_sure_of_time, site_column
from fem_diffusion.readers.draft.sites import RADIAL, STREAM, ask_radius, distance_columns
from fem_diffusion.readers.draft.stream import ask_stream
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.field import dates
from fem_diffusion.readers.tables.cells import fold

ONE = "one"
_TIME = Free("a date or a number", lambda text: NUMBER.accepts(text) or bool(dates.read_date(text)))


def ask_batches(plan: Plan, layout: str | None) -> None:
    """Everything about the catches and their releases. `layout` is the word that stands in for a file of sites."""
    catches, *more = plan.parts["captures"]
    _ask_if_kept(plan)
    if layout == STREAM:
        ask_stream(plan, catches)
    else:
        ask_place(plan, catches)
    _ask_catch(plan, catches)
    releases = _ask_release_file(plan, catches)
    _ask_marks(plan, catches, releases)
    _ask_size(plan, catches, releases)
    _ask_times(plan, catches, releases)
    if layout == RADIAL:
        _ask_distances(plan, catches)
        releases.name_columns("site", [])
        for axis in AXES:
            releases.set_constant(axis, 0)
    else:
        _ask_release_point(plan, catches, releases)
    if releases.item is catches.item:
        _keep_one_row_a_batch(catches, releases)
    if releases.item.kind == ONE:
        plan.data["releases"] = {role: [value] for role, value in releases.keys["constants"].items()}
    for entry in more:
        entry.keys |= catches.keys


def _ask_if_kept(plan: Plan) -> None:
    text = "Were the caught animals kept or killed, so that none could be counted twice?"
    if not plan.interview.agrees("kept", text, default=True, no="they were let go again"):
        raise InputError(
            "Batches whose animals are let go again after capture cannot be fitted: nothing tells a second capture "
            "from a first. Use only each batch's first catch, or animals with marks of their own. Nothing was written."
        )


def _ask_catch(plan: Plan, catches: Entry) -> None:
    counts = plan.guesses[catches.item].counts(catches.taken)
    guess = [column.title for column in counts if column.is_count or column.hints_at("count")][:1]
    text = "Which column of {file} counts the marked animals that were caught?"
    sure = list(map(fold, guess)) == ["count"] and len(counts) == 1
    answer = plan.ask_columns(catches, "count", text, guess or NONE, {NONE: "each row is one animal"}, sure=sure)
    plan.set_role(catches, "count", answer)


def _total(entry: Entry) -> float:
    """The animals that a table of catches counts."""
    numbers = [entry.item.contents.columns[title].numbers for title in entry.roles["count"]]
    return float(numbers[0].sum()) if numbers and numbers[0] is not None else len(entry.item.frame)


def _sizes(releases: Guess, catches: Entry, taken: list[str]) -> list[Column]:
    """The columns that could count the released animals: more in all than were caught."""
    columns = releases.counts(taken)
    return [column for column in columns if column.numbers is not None and column.numbers.sum() > _total(catches)]


def _may_be_releases(table: Guess, catches: Entry) -> bool:
    item = table.item
    names_batches = item.mentions("releas") or _shared_marks(item, catches) or len(item.frame) == 1
    return bool(names_batches and _sizes(table, catches, table.site))


def _ask_release_file(plan: Plan, catches: Entry) -> Entry:
    """The releases' file. For one batch that is typed in, a table with no columns."""
    others = [other.item for other in plan.unused_tables if _may_be_releases(other, catches)]
    others.sort(key=lambda item: (not item.mentions("releas"), len(item.frame)))
    guess: list[Item] | str = others[:1]
    if not guess:
        batch = _batch_beside_catches(catches)
        guess = [catches.item] if batch and _sizes_beside_catches(plan, catches, batch) else ONE
    text = "Which file says how many animals were released in each batch?"
    items = [*(other.item for other in plan.unused_tables), catches.item]
    chosen = plan.ask_files(
        "releases", text, items, guess, {ONE: "no file: there was one batch, which I will describe"}
    )
    if isinstance(chosen, str):
        return Entry("releases", Item({"file": "the release"}, ONE))
    return plan.add("releases", chosen[0])


def _shared_marks(releases: Item, catches: Entry) -> tuple[str, str] | None:
    """A column that names each release once, and one of the catches that holds only those names."""
    for marks in releases.contents.others():
        for seen in catches.item.contents.others(catches.taken) if marks.cells.is_unique else []:
            # Small numbers are in any table, so there the names must agree.
            is_telling = seen.numbers is None or fold(marks.title) == fold(seen.title)
            if is_telling and seen.values and seen.values <= marks.values:
                return marks.title, seen.title
    return None


def _batch_beside_catches(catches: Entry) -> list[str]:
    """The fewest columns of words that tell the rows of one site apart."""
    site = catches.roles.get("site", [])
    columns = catches.item.contents.columns.values()
    labels = [column.title for column in columns if column.numbers is None and column.title not in site][:8]
    for size in (1, 2, 3):
        for titles in combinations(labels, size):
            if not catches.item.frame.duplicated([*site, *titles]).any():
                return list(titles)
    return []


def _sizes_beside_catches(plan: Plan, catches: Entry, batch: list[str]) -> list[str]:
    """The columns with one number a batch, above its catch. The smallest is first: not all that are marked fly."""
    contents = catches.item.contents
    groups = [catches.item.frame[title] for title in batch]
    counts = [contents.columns[title].numbers for title in catches.roles["count"]]
    if not groups or not counts or counts[0] is None:
        return []
    caught = counts[0].groupby(groups).sum()
    totals = {}
    for column in plan.guesses[catches.item].counts([*catches.taken, *batch]):
        if column.numbers is not None and contents.determines(batch, [column.title]):
            sizes = column.numbers.groupby(groups).first()
            if sizes.sum() > caught.sum():
                totals[column.title] = sizes.sum()
    return sorted(totals, key=totals.__getitem__)


def _ask_marks(plan: Plan, catches: Entry, releases: Entry) -> None:
    """The columns that name the batch, in both tables."""
    if releases.item.kind == ONE:
        plan.set_role(catches, "batch", NONE)
        return
    shared = _shared_marks(releases.item, catches)
    if releases.item is catches.item:
        guess = _batch_beside_catches(catches)
    else:
        guess = [shared[1]] if shared else catches.item.contents.usual("batch")
    words = {NONE: "there was only one batch"}
    text = "Which column of {file} says from which batch, as its colour does?"
    answer = plan.ask_columns(catches, "batch", text, guess or NONE, words, several=True)
    plan.set_role(catches, "batch", answer)
    if releases.item is not catches.item and answer != NONE:
        guess = [shared[0]] if shared else releases.item.contents.usual("batch")
        answer = plan.ask_columns(releases, "batch", "Which column of {file} names the batch?", guess, several=True)
    plan.set_role(releases, "batch", answer)


def _set_release(plan: Plan, releases: Entry, role: str, answer: list[str] | str | None, stand_in: object) -> None:
    """Give a role of the releases its columns, or one value for all."""
    if isinstance(answer, list):
        plan.set_role(releases, role, answer)
    elif answer is None:
        releases.set_constant(role, Needed(stand_in))
    else:
        releases.set_constant(role, as_number(answer) if NUMBER.accepts(answer) else answer)


def _ask_size(plan: Plan, catches: Entry, releases: Entry) -> None:
    guess = []
    if releases.item is catches.item:
        guess = _sizes_beside_catches(plan, catches, catches.roles["batch"])
    elif releases.item.kind != ONE:
        table = plan.guesses[releases.item]
        guess = [column.title for column in _sizes(table, catches, [*releases.taken, *table.site])]
    text = "How many animals were released in each batch? Count only those that left the point of release."
    sure = list(map(fold, guess)) == ["count"]
    answer = plan.ask_columns(releases, "count", text, guess[:1], free=POSITIVE, sure=sure)
    _set_release(plan, releases, "count", answer, int(_total(catches)) + 1)


def _ask_times(plan: Plan, catches: Entry, releases: Entry) -> None:
    """When the catches were counted and the batches released. Without times, each trial lasts one unit of time."""
    contents = catches.item.contents
    batch = catches.roles["batch"]
    one_catch_a_batch = releases.item is catches.item and bool(batch) and contents.determines(batch, contents.time)
    guess = NONE if one_catch_a_batch else contents.time or NONE
    text = "Which column of {file} says when the traps were emptied?"
    words = {NONE: "each batch was caught once, equally long after its release; that is the unit of time"}
    sure = guess != NONE and is_sure_of_time(catches.item)
    answer = plan.ask_columns(catches, "time", text, guess, words, several=True, sure=sure)
    if not isinstance(answer, list):
        catches.set_constant("time", 1)
        releases.set_constant("time", 0)
        plan.data["time_unit"] = "trial"
        return
    plan.set_role(catches, "time", answer)
    own = releases.item.contents.time
    if releases.item is catches.item:
        own = [title for title in contents.dated if title not in answer][:1]
    sure = bool(own) and is_sure_of_time(releases.item)
    text = "When was each batch released?"
    released = plan.ask_columns(releases, "time", text, own, free=_TIME, several=True, sure=sure)
    _set_release(plan, releases, "time", released, _before(contents.columns[answer[0]]))


def _before(times: Column) -> float | str:
    """A time one day or unit before all of a column's."""
    if times.numbers is not None and not times.holds_dates:
        return float(times.numbers.min()) - 1
    moments = [moment for cell in times.cells.unique() for moment in list(dates.read_date(cell).values())[:1]]
    return (dates.as_datetime(min(moments)) - timedelta(days=1)).date().isoformat() if moments else 0


def _ask_release_point(plan: Plan, catches: Entry, releases: Entry) -> None:
    item = releases.item
    is_separate = item.kind != ONE and item is not catches.item
    has_points = is_separate and item.kind == "points"
    guess = site_column(plan, item) if is_separate and not has_points else []
    text = "At which site was each batch released?"
    on_stream = " (x is the metres along the stream, and y is 0)" if "stream" in plan.landscape else ""
    words = {COORDINATES: f"at a point, which x and y give{on_stream}"}
    answer = plan.ask_columns(releases, "site", text, guess or COORDINATES, words, free=TEXT, sure=has_points or None)
    if answer != COORDINATES:
        _set_release(plan, releases, "site", answer, "")
        return
    if item.contents.usual("site"):
        releases.name_columns("site", [])
    for position, (axis, meaning) in enumerate(AXES.items() if not item.has_own_shapes else []):
        guess = item.contents.axes[position : position + 1] if is_separate else []
        sure = bool(guess) and guess == item.contents.usual(axis)
        answer = plan.ask_columns(releases, axis, f"What is the release's {meaning}?", guess, free=NUMBER, sure=sure)
        _set_release(plan, releases, axis, answer, _middle_of_sites(plan)[position])
    if is_separate:
        ask_degrees(plan, releases)


def _middle_of_sites(plan: Plan) -> tuple[float, float]:
    sites = plan.first("sites")
    if sites is None or not len(sites.item.shapes):
        return 1.0, 0.0
    return sites.item.shapes[0].representative_point().coords[0]


def _ask_distances(plan: Plan, catches: Entry) -> None:
    """Make the sites from each trap's distance to the point of release."""
    site = catches.roles.get("site", [])
    sites = plan.add("sites", catches.item, column=site[0] if site else Needed(""))
    sites.roles["site"] = site
    guess = [column.title for column in distance_columns(plan.guesses[catches.item], site)]
    text = "Which column of {file} holds the trap's distance from the point of release, in metres?"
    answer = plan.ask_columns(sites, "distance", text, guess[:1])
    sites.keys["distance"] = answer[0] if answer else Needed("")
    distances = catches.item.contents.columns[answer[0]].numbers if answer else None
    if distances is None or not site:
        return
    sites.roles["distance"] = list(answer or [])
    others = [title for title in guess if title != sites.keys["distance"]]
    text = "Which column of {file} holds the trap's bearing from the point of release, in degrees from north?"
    bearing = plan.ask_columns(sites, "bearing", text, NONE, {NONE: "spread the traps evenly"}, sure=not others)
    if isinstance(bearing, list):
        sites.keys["bearing"] = bearing[0]
    ids = catches.item.frame[site[0]]
    at_centre = ids[distances.index[distances == 0]].unique()
    if len(at_centre) and not _is_a_trap(plan, at_centre[0]):
        sites.keys["select"] = catches.keys["select"] = {site[0]: list(ids[~ids.isin(at_centre)].unique())}
    ask_radius(plan, sites, float(distances[distances > 0].min()) if (distances > 0).any() else np.inf)


def _is_a_trap(plan: Plan, site: str) -> bool:
    text = f"'{site}' is at the point of release. Is it a trap?"
    choices = {"yes": "", "no": "its rows count the animals that never left, and are no catch"}
    return plan.interview.ask(Question("sites.centre", text, choices, "no")) == "yes"


def _keep_one_row_a_batch(catches: Entry, releases: Entry) -> None:
    """Read the releases from the rows of a site that each batch has once; or else from each batch's first row."""
    frame = catches.item.frame
    batch = catches.roles["batch"]
    again = frame.duplicated(batch) if batch else frame.index != frame.index[0]
    for title in catches.roles.get("site", [])[:1] if batch else []:
        for site, rows in frame.groupby(title, sort=False):
            if len(rows) == (~again).sum() and not rows.duplicated(batch).any():
                releases.keys["select"] = {title: site}
                return
    releases.keys["skip_rows"] = frame.index[again].tolist()
