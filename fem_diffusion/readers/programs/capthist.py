"""The objects of secr and openCR in R's files: a `capthist`, and its `traps` with their usage and covariates."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from fem_diffusion import limits
from fem_diffusion.errors import InputError, listing
from fem_diffusion.notes import assumption
from fem_diffusion.readers import toml_text as toml
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.searches import everywhere
from fem_diffusion.readers.findings import quoted
from fem_diffusion.readers.keys import Keys
from fem_diffusion.readers.programs.converted import RESERVED, Converted
from fem_diffusion.readers.programs.secr import on_one_axis
from fem_diffusion.readers.programs.traps import Traps
from fem_diffusion.readers.tables.memory import from_memory
from fem_diffusion.readers.tables.r_data import RObject, as_frame, choose, dimension_names, read_objects
from fem_diffusion.text import counted

_TRAPS = ("single", "multi", "proximity", "count", "capped")
_POLYGONS = ("polygon", "polygonX")


@dataclass(frozen=True, eq=False)
class _Layout:
    """The detectors of all the sessions."""

    sites: pd.DataFrame
    ids: dict[str, list[str]]
    """For each session, the site of each of its detectors."""


def holds(path: Path, keys: Keys, *kinds: str) -> bool:
    """Whether the object that the keys name, or else any in the file, has one of these classes."""
    objects = read_objects(path, path.name)
    wanted = keys.label("object")
    return any(item.is_a(kind) for title, item in objects.items() if wanted in (None, title) for kind in kinds)


def _sessions(path: Path, name: str, keys: Keys, *kinds: str) -> tuple[RObject, dict[str, RObject]]:
    """The chosen object, of the first of the `kinds` that the file has, and its sessions."""
    objects = read_objects(path, name)
    fitting = next(filter(None, ([title for title in objects if objects[title].is_a(kind)] for kind in kinds)), [])
    title = choose(objects, keys.label("object"), fitting, name, kinds[0])
    item = objects[title]
    if not any(map(item.is_a, kinds)):
        raise InputError(f"{name}: '{title}' is not a {kinds[0]} of secr. Correct 'object' or 'format'.")
    if isinstance(item.values, list) and not item.is_a("data.frame"):
        return item, item.parts()
    return item, {next(iter(item.words("session")), "1"): item}


def _traps_of(session: RObject) -> RObject | None:
    return session if session.is_a("traps") else session.attributes.get("traps")


def has_traps(path: Path, keys: Keys) -> bool:
    """Whether a capthist has places; one of openCR need not."""
    return any(_traps_of(session) for session in _sessions(path, path.name, keys, "capthist")[1].values())


def _detectors(traps: RObject, name: str, notes: list[str]) -> pd.DataFrame:
    """One row a detector: `site`, then `x` and `y` or `geometry`, then covariates."""
    kinds = set(traps.words("detector")) - {"telemetry"} or set(traps.words("detector"))
    if not kinds <= set(_TRAPS) and not kinds <= set(_POLYGONS):
        raise InputError(
            f"{name}: its detectors are of the kind {quoted(sorted(kinds))}, which the model does not describe. It "
            "takes traps, point detectors and searched polygons. Transects have no area and cannot be sites."
        )
    points = as_frame(traps, name, notes)[["x", "y"]]
    sites = points.assign(site=traps.row_names())[["site", "x", "y"]]
    if kinds & set(_POLYGONS):
        polygon = traps.attributes["polyID"]
        ids = polygon.words("levels")
        shapes = [shapely.Polygon(points[polygon.values == at].to_numpy()) for at in range(1, len(ids) + 1)]
        sites = pd.DataFrame({"site": ids, "geometry": shapes})
    covariates = _covariates(traps, len(sites), name, notes)
    return sites.join(covariates.rename(columns={title: f"{title}_column" for title in sites}))


def _covariates(item: RObject, rows: int, name: str, notes: list[str]) -> pd.DataFrame:
    given = item.attributes.get("covariates", RObject())
    frame = as_frame(given, name, notes) if given.is_a("data.frame") else pd.DataFrame()
    return frame if len(frame) == rows else pd.DataFrame(index=range(rows))


def _layout(sessions: dict[str, RObject], name: str, notes: list[str]) -> _Layout:
    """Each place is one site, under its first name. A name that another place has taken gets its session's too."""
    site_at: dict[object, str] = {}
    taken: set[str] = set()
    frames = []
    ids = {}
    for session, item in sessions.items():
        if (traps := _traps_of(item)) is None:
            raise InputError(f"{name}: has no traps, and so no places. Leave out [landscape] to use one closed site.")
        frame = _detectors(traps, name, notes)
        places = list(frame.geometry if "geometry" in frame else zip(frame.x, frame.y, strict=True))
        new = []
        for at, (place, site) in enumerate(zip(places, frame.site, strict=True)):
            if place not in site_at:
                site_at[place] = f"{session}/{site}" if site in taken else site
                taken.add(site_at[place])
                new.append(at)
        ids[session] = [site_at[place] for place in places]
        frames.append(frame.assign(site=ids[session]).iloc[new])
    sites = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    limits.check(len(sites), limits.SITES, where=name, what="sites", mend="Join detectors that lie together.")
    return _Layout(sites.set_axis(sites.index + 1), ids)


def read_traps(path: Path, name: str, keys: Keys, notes: list[str]) -> Traps:
    """The detectors of a capthist, or of an object of the class traps."""
    item, sessions = _sessions(path, name, keys, "capthist", "traps")
    layout = _layout(sessions, name, notes)
    kind = counted(len(layout.sites), "polygon" if "geometry" in layout.sites else "point detector")
    notes.append(f"{name}: read as secr's traps, {kind}.")
    usage = None
    if item.is_a("traps") and "usage" in item.attributes and len(sessions) == 1:
        usage = pd.DataFrame(item.attributes["usage"].array(), next(iter(layout.ids.values())))
    return Traps(name, layout.sites, usage)


def _counts(session: RObject, detectors: int, name: str) -> np.ndarray:
    """Detections by animal, occasion and detector; negative for an animal not released."""
    counts = session.array()
    if np.isnan(counts).any() or counts.ndim not in (2, 3) or (counts.ndim == 3 and counts.shape[2] < detectors):
        raise InputError(f"{name}: its capthist has missing values, or does not match its traps. Run verify() in secr.")
    if counts.ndim == 3:
        return counts[:, :, :detectors]  # telemetry has a last, notional detector
    return np.sign(counts)[..., None] * (np.abs(counts)[..., None] == np.arange(1, detectors + 1))  # before secr 3


def _detections(title: str, session: RObject, ids: list[str], name: str, notes: list[str]) -> pd.DataFrame:
    """One session's rows, as a capture file has them."""
    counts = _counts(session, len(ids), name)
    detector, occasion, animal = np.nonzero(counts.T)  # the order of secr's positions
    number = counts[animal, occasion, detector]
    animals = np.array(dimension_names(session, 0) or range(1, len(counts) + 1), dtype=object)
    frame = pd.DataFrame(
        {"session": title, "individual": animals[animal], "occasion": (occasion + 1) * np.sign(number).astype(int)}
    )
    covariates = _covariates(session, len(counts), name, notes).iloc[animal].reset_index(drop=True)
    covariates = covariates.rename(columns={title: f"{title}_column" for title in (*RESERVED, "session", "occasion")})
    if "detectedXY" not in session.attributes:
        if again := int((np.abs(number) - 1).sum()):
            notes.append(
                f"{name}: merged {counted(again, 'repeat')} of an animal at one detector and time in session '{title}'."
            )
        return _unsqueezed(frame.assign(site=np.array(ids, dtype=object)[detector]).join(covariates), name, notes)
    points = as_frame(session.attributes["detectedXY"], name, notes)[["x", "y"]]
    if len(points) != np.abs(number).sum():
        raise InputError(f"{name}: its capthist has not one position for each detection. Run verify() in secr.")
    frame = frame.join(covariates)
    return frame.loc[frame.index.repeat(np.abs(number).astype(int))].reset_index(drop=True).join(points)


def _unsqueezed(frame: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """One animal for each that a history stands for, where openCR keeps their number in the covariate `freq`."""
    if "freq" not in frame or frame.freq.dtype.kind != "f" or not (frame.freq % 1 == 0).all():
        return frame
    copies = frame.freq.abs().astype(int)
    limits.check(copies.sum(), limits.TABLE_ROWS, where=name, what="captures", mend="Check the covariate 'freq'.")
    lost = (frame.freq < 0) & (frame.occasion.abs() == frame.occasion.abs().groupby(frame.individual).transform("max"))
    frame = frame.assign(occasion=frame.occasion.mask(lost, -frame.occasion.abs())).drop(columns="freq")
    if (copies == 1).all():
        return frame
    notes.append(f"{name}: each history stands for as many animals as its 'freq' says, as in openCR.")
    frame = frame.loc[frame.index.repeat(copies)]
    number = frame.groupby(level=0).cumcount().to_numpy() + 1
    ids = [f"{animal}/{copy}" for animal, copy in zip(frame.individual, number, strict=True)]
    return frame.assign(individual=ids).reset_index(drop=True)


def read_capthist(path: Path, name: str, keys: Keys, sites: SiteIds) -> Converted:
    """The captures of the chosen sessions on one time axis, with the usage of their detectors."""
    item, sessions = _sessions(path, name, keys, "capthist")
    notes: list[str] = []
    if any(map(_traps_of, sessions.values())):
        ids = _layout(sessions, name, []).ids
    elif len(sites.known) > 1:
        raise InputError(f"{name}: names no sites, but the map has {len(sites.known)}. Leave out [landscape].")
    else:
        ids = {title: list(sites.known) or ["site"] for title in sessions}
    frames = [_detections(title, part, ids[title], name, notes) for title, part in sessions.items() if len(part.values)]
    if not frames:
        raise InputError(f"{name}: its capthist holds no captures.")
    table = from_memory(pd.concat(frames, ignore_index=True), name)
    table.notes = notes
    table.decimal = "."
    occasions = {title: int(part.words("dim")[1]) for title, part in sessions.items()}
    converted = on_one_axis(table, _with_intervals(item, len(sessions), keys, name, notes), None, occasions)
    return replace(converted, usage=_usage(converted, sessions, ids, keys))


def _with_intervals(item: RObject, sessions: int, keys: Keys, name: str, notes: list[str]) -> Keys:
    """The keys, with the intervals that openCR keeps between occasions. Those between sessions get a note."""
    intervals = [float(gap) for gap in item.attributes.get("intervals", RObject()).values]
    listed = listing(f"{gap:.3g}" for gap in intervals)
    if intervals and sessions > 1 and "starts" not in keys.values:
        notes.append(
            assumption(
                f"{name}: gives the intervals between its sessions ({listed}), but not their unit, so they were not "
                "used. To follow animals from one session to the next, give each session's first time under 'starts'."
            )
        )
    if not intervals or sessions > 1 or "intervals" in keys.values:
        return keys
    if min(intervals) <= 0:
        raise InputError(
            f"{name}: its intervals ({listed}) have 0 between the occasions of one session, but animals move in that "
            f"time. Beside the file's name, set 'intervals' to the {len(intervals)} true times between occasions."
        )
    notes.append(f"{name}: the times between occasions are the object's own intervals ({listed}).")
    return Keys(
        keys.values | {"intervals": intervals}, None, path=keys.path, source=keys.source, problems=keys.problems
    )


def _usage(
    converted: Converted, sessions: dict[str, RObject], ids: dict[str, list[str]], keys: Keys
) -> pd.DataFrame | None:
    """`time, site, effort` of the chosen sessions, or None if every site always has effort 1."""
    name = converted.captures.name
    parts = []
    for title, times in converted.sessions.items():
        traps = _traps_of(sessions[title])
        searches = everywhere(times, ids[title], name)
        if traps is not None and len(usage := traps.attributes.get("usage", RObject()).array()):
            if usage.shape != (len(ids[title]), len(times)) or not (usage >= 0).all():
                raise InputError(
                    f"{name}: the usage in session '{title}' does not suit its captures. Run verify() in secr."
                )
            searches["effort"] = usage.T.ravel()
        parts.append(searches.groupby(["time", "site"], as_index=False, sort=False).effort.sum())
    searches = pd.concat(parts, ignore_index=True).drop_duplicates()
    layouts = {frozenset(ids[title]) for title in converted.sessions}
    if "starts" not in keys.values:
        shared = sum(map(len, layouts)) > searches.site.nunique()
        if shared or searches.duplicated(["time", "site"]).any():
            raise InputError(
                f"{name}: its sessions differ in their detectors or their usage, so they cannot be repeats of one "
                f"design. Beside the file's name, set session = {toml.value(next(iter(converted.sessions)))} to "
                "choose one, or 'starts' to give each session's first time."
            )
        if len(layouts) > 1:
            converted.captures.notes.append(
                assumption(
                    f"{name}: its sessions are on {len(layouts)} separate sets of detectors, which all count as in "
                    "use in every session. That does no harm if they are further apart than the animals move."
                )
            )
    if (searches.effort != 1).any():
        converted.captures.notes.append(f"{name}: the detectors' usage is the effort.")
    everything = len(searches) == len(converted.occasions) * len({site for own in ids.values() for site in own})
    return None if everything and (searches.effort == 1).all() else searches
