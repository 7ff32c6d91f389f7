"""The question about walked tracks: how wide a strip was searched."""

import numpy as np
import shapely

from fem_diffusion.readers.draft.plan import Plan
from fem_diffusion.readers.draft.questions import METRES, Question, as_number
from fem_diffusion.readers.draft.survey import Item
from fem_diffusion.readers.maps import placing, systems
from fem_diffusion.readers.maps.gpx import date_in

_WIDTHS = (2, 5, 10, 15, 20, 30, 40, 50, 100, 200)


def ask_tracks(plan: Plan) -> None:
    """Add the tracks, and offer a width that holds every capture."""
    walks = [item for item in plan.items if item.is_walk]
    # The files share one set of keys, so they must agree in their layer.
    walks = [item for item in walks if item.keys.get("layer") == walks[0].keys.get("layer")]
    first, *_ = [plan.add("tracks", item) for item in walks]
    captures = plan.first("captures")
    farthest = _farthest(walks, captures.item) if captures and len(captures.item.shapes) else np.nan
    guess = str(next((width for width in _WIDTHS if width >= 2.05 * farthest), 20))
    text = "How wide, in metres, was the whole strip that was searched along each track?"
    if np.isfinite(farthest):
        text += f" The farthest capture is {placing.metres(farthest)} from its track."
    first.keys["width"] = as_number(
        plan.interview.ask(Question("tracks.width", text, {guess: ""}, guess, METRES)) or ""
    )
    contents = first.item.contents
    if contents.time and contents.time != contents.usual("time"):
        first.keys["column"] = contents.time[0]


def _days(item: Item) -> list[str]:
    cells = item.frame[item.contents.time[0]] if item.contents.time else [""] * len(item.shapes)
    return [date_in(cell) or cell or date_in(item.name) for cell in cells]


def _farthest(walks: list[Item], captures: Item) -> float:
    """The most metres from a capture to a track of its day, or to any track where the days are spelt otherwise."""
    own = walks[0].likely_crs
    metric = systems.metric([own], placing.centre(walks[0].shapes), own) if own and systems.is_real(own) else None

    def in_metres(item: Item) -> np.ndarray:
        return shapely.transform(item.shapes, lambda points: systems.move(points, item.likely_crs or own, metric))

    lines = np.concatenate([in_metres(walk) for walk in walks])
    walked_on = np.concatenate([_days(walk) for walk in walks])
    points = in_metres(captures)
    caught_on = np.array(_days(captures) if len(points) == len(captures.frame) else [""] * len(points))
    gaps = []
    for day in set(caught_on):
        tree = shapely.STRtree(lines[walked_on == day] if day in walked_on else lines)
        gaps.extend(tree.query_nearest(points[caught_on == day], return_distance=True)[1])
    return max(gaps, default=np.nan)
