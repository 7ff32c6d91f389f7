"""The questions about a capture file of secr that has several sessions."""

from contextlib import suppress
from dataclasses import replace

from fem_diffusion.errors import InputError, listing
from fem_diffusion.readers.draft.plan import Entry, Plan
from fem_diffusion.readers.draft.questions import NONE, NUMBER, POSITIVE, Free, Question, as_number
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.detect import convert


def ask_sessions(plan: Plan, entry: Entry) -> None:
    """Whether animals are followed from one session to the next, and how long the sessions were."""
    lengths = _session_lengths(plan, entry)
    if len(lengths) < 2:
        return
    name = entry.item.name
    one_for_each = Free(
        f"{len(lengths)} numbers with commas between",
        lambda text: [NUMBER.accepts(part.strip()) for part in text.split(",")] == [True] * len(lengths),
    )
    text = (
        f"{name} has {len(lengths)} sessions ({listing(lengths, 30)}). To follow the animals from one to the next, "
        "give the day on which each began, in this order."
    )
    choices = {NONE: "the sessions are separate studies, as in secr: an animal is a new one in each"}
    starts = plan.interview.ask(Question("captures.starts", text, choices, NONE, one_for_each)) or NONE
    if starts != NONE:
        entry.keys["starts"] = dict(zip(lengths, (as_number(day.strip()) for day in starts.split(",")), strict=True))
        text = "How many days are there from one occasion to the next, within a session?"
        days = plan.interview.ask(
            Question("captures.intervals", text, {"1": "daily", "0.5": "twice a day"}, "1", POSITIVE)
        )
        entry.keys["intervals"] = as_number(days or "1")
    if len(set(lengths.values())) > 1 and "object" not in entry.item.keys:  # An object of R knows its occasions.
        _ask_occasions(plan, entry, lengths)


def _ask_occasions(plan: Plan, entry: Entry, lengths: dict[str, int]) -> None:
    text = (
        f"The sessions' last captures are on different occasions ({listing(lengths.values(), 30)}). How many had each?"
    )
    choices = {"last": "each ended with its last capture", str(max(lengths.values())): "all had so many"}
    answer = plan.interview.ask(Question("captures.occasions", text, choices, "last", Free("a number", str.isdigit)))
    entry.keys["occasions"] = int(answer) if answer and answer.isdigit() else "last"


def _session_lengths(plan: Plan, entry: Entry) -> dict[str, int]:
    """The occasions of each session, up to its last capture. Empty if the file cannot be read yet."""
    sites = SiteIds(site for each in plan.parts.get("sites", []) for site in each.item.frame.get("site", []))
    keys = Keys(entry.item.keys | {"occasions": "last"}, None, path="", source="", problems=[])
    with suppress(InputError):
        converted = convert(replace(entry.item.source(), keys=keys), "secr", plan.folder, None, sites)
        return {name: len(times) for name, times in converted.sessions.items()}
    return {}
