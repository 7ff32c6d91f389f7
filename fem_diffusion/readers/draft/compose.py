"""Drafting a study file: choose the files, fill in what the design implies, try it, mend it and save it."""

import os
import shutil
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import shapely

from fem_diffusion.errors import InputError, listing
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.readers.draft import places
from fem_diffusion.readers.draft.captures import SEARCH_WORDS
from fem_diffusion.readers.draft.fieldwork import choose_fieldwork
from fem_diffusion.readers.draft.ground import choose_ground
from fem_diffusion.readers.draft.plan import Choice, Plan
from fem_diffusion.readers.draft.survey import survey
from fem_diffusion.readers.draft.wording import is_closed, study_text
from fem_diffusion.readers.studyfile import build_study

_TRIES = 5
_OPEN_TRAP_WORDS = ("pitfall", "light", "pheromone", "malaise", "sticky")


@dataclass(frozen=True)
class Draft:
    """A study file that has been written."""

    path: Path
    used: dict[str, str]
    """The files that each key names."""
    doubts: list[str]
    """The guesses that its user should confirm."""
    problems: tuple[str, ...]
    """What stops it from loading as it stands, or from being a whole study."""
    unused: list[str] = field(default_factory=list)
    """The files, sheets and layers that it does not name, with the reason if they could not be read."""


def draft_study(paths: Sequence[str | os.PathLike[str]], out: str | os.PathLike[str] | None = None) -> Draft:
    """Look at files and folders, and write a commented study file for them.

    By default it is study.toml, in the folder if just one is given. An existing file is never replaced.
    """
    if out is None:
        out = paths[0] if len(paths) == 1 and os.path.isdir(paths[0]) and os.access(paths[0], os.W_OK) else "."
    target = Path(out) / "study.toml" if os.path.isdir(out) else Path(out)
    if os.path.lexists(target):
        raise InputError(f"{target}: already exists, and was left as it is. Choose another name with --out.")
    check_writable(target)
    plan = Plan(survey([Path(path) for path in paths], target.parent))
    choose_fieldwork(plan, places.choose_sites(plan))
    choose_ground(plan)
    if not plan.parts:
        raise InputError(
            f"{listing(paths)}: found no map, sites or captures. Name your files, or start from a bundled study with "
            "--example.",
            *(item.problem for item in plan.items if item.problem),
        )
    _settle_data(plan)
    _settle_landscape(plan)
    problems = _problems(plan, target)
    for _ in range(_TRIES):
        if not problems or not _mend(plan, "\n".join(problems)):
            break
        problems = _problems(plan, target)
    with atomic(target) as temporary:
        temporary.write_text(study_text(plan, problems), encoding="utf-8")
    used = {key: listing(choice.item.name for choice in choices) for key, choices in plan.parts.items()}
    blanks = (
        f"'{key}' is to be filled in: {line.partition('NEEDED')[2].lstrip(': ')}." for key, line in plan.needed.items()
    )
    return Draft(target, used, plan.doubts, (*blanks, *problems), plan.unused_names)


def _problems(plan: Plan, target: Path) -> tuple[str, ...]:
    """What stops the plan from loading. With lines left to fill in it cannot load, so it is not tried."""
    if plan.needed.keys() - {"captures"}:
        return ()
    tables = tomllib.loads(study_text(plan))
    try:
        build_study(
            tables.get("landscape"), tables["data"], models=tables["models"], folder=target.parent, source=str(target)
        )
    except InputError as error:
        return error.problems
    return ()


def _settle_data(plan: Plan) -> None:
    """Say when the sites were searched if no table does, and what the captures' coordinates stand for."""
    captures = plan.first("captures")
    sites = plan.first("sites")
    if "tracks" in plan.parts:
        places.size_tracks(plan)
    if captures is None:
        plan.needed["captures"] = '"captures.csv"  # NEEDED: a table of individual, time and site'
        return
    if plan.parts.keys().isdisjoint(("searches", "traps", "tracks")) and captures.item.table is not None:
        if _are_traps(plan) and ("releases" in plan.parts or _says(plan, *_OPEN_TRAP_WORDS)):
            plan.data["traps"] = "all"
            plan.guesses.append("that every trap was open all the time, and was emptied at every time with a catch")
        else:
            plan.data["searches"] = "all"
            plan.guesses.append("that every site was searched on every day with a capture")
    if captures.item.kind == "secr" and sites and not shapely.area(sites.item.shapes).any():
        plan.guesses.append(
            'that each occasion is an instant; for traps that stay open between checks, set traps = "all"'
        )
    if sites is None or not len(sites.item.shapes) or not shapely.area(sites.item.shapes).all():
        return
    if captures.item.kind == "secr" and len(sites.item.shapes) == 1:  # In one site, no move could be seen.
        sites.keys["cell"] = places.rounded(places.extent(sites.item)[0] / 8.5)
        sites.doubts.append(f"the cells of {sites.keys['cell']} m into which the one searched area is cut")
    elif len(set(shapely.to_wkb(captures.item.shapes))) > 2 * len(sites.item.shapes) and "traps" not in plan.parts:
        plan.data["position_error"] = places.rounded(min(5, places.extent(sites.item)[0] / 50))
        plan.guesses.append(
            f"that {captures.item.name} holds exact positions; their error, {plan.data['position_error']} m, is a "
            "placeholder (remove 'position_error' to use only the site of each)"
        )


def _says(plan: Plan, *words: str) -> bool:
    """Whether one of the words is in the name of the sites' or captures' file, or of their column of sites."""
    for choice in (*plan.parts.get("sites", []), *plan.parts.get("captures", [])):
        columns = choice.item.columns.roles.get("site", []) if choice.item.columns else []
        names = " ".join([choice.item.title, choice.keys.get("column", ""), *columns]).casefold()
        if any(word in names for word in words):
            return True
    return False


def _are_traps(plan: Plan) -> bool:
    """Whether the sites are devices set out in the field, and not patches of habitat."""
    sites = plan.first("sites")
    return bool(sites and sites.item.kind == "traps") or _says(plan, "trap", "detector", *_OPEN_TRAP_WORDS)


def _settle_landscape(plan: Plan) -> None:
    sites = plan.first("sites")
    habitats = plan.first("habitats")
    if is_closed(plan):
        return
    if sites is None and "tracks" not in plan.parts:
        plan.needed["sites"] = (
            '{ file = "sites.csv", radius = 30 }  # NEEDED: the searched areas, as polygons or as site, x, y'
        )
    if sites and habitats and habitats.item.kind in ("raster", "grid") and not _are_traps(plan):
        plan.guesses.append(
            f"that {habitats.item.name} shows the edges that matter; if the sites are patches too small for its "
            'cells, set patch = "meadow"'
        )
    if (sites and sites.item.kind == "sections") or (habitats and "habitat" not in habitats.keys):
        return
    _fill_ground(plan)


def _fill_ground(plan: Plan) -> None:
    """Give the unmapped ground a habitat. With no map, traps and walked strips are in that habitat too."""
    drawn = plan.first("sites") or plan.first("tracks")
    one_area = drawn is not None and len(drawn.item.shapes) == 1
    if "habitats" not in plan.parts and ("tracks" in plan.parts or _are_traps(plan) or one_area):
        plan.landscape |= {"background": "ground", "patch": "ground"}
        plan.guesses.append("that the ground is alike inside and outside the sites, since there is no map of habitats")
    else:
        plan.landscape["background"] = "matrix"
    plan.landscape["margin"] = places.rounded(max(1000, places.extent(drawn.item)[0] / 2)) if drawn else 1000


def _mend(plan: Plan, problems: str) -> bool:
    """Take one mend that the problems offer, if it changes no record. Says whether there was one."""
    captures = plan.parts.get("captures", [])
    traps = plan.parts.get("traps", [])
    if "set 'background'" in problems and "background" not in plan.landscape:
        _fill_ground(plan)
        plan.guesses.append("that animals cross the ground that the map leaves out, since some sites lie on it")
    elif 'occasions = "last"' in problems and "occasions" not in captures[0].keys:
        captures[0].keys["occasions"] = "last"
        captures[0].doubts.append(
            f"that each session of {captures[0].item.name} ended with its last capture, and is a study of new animals "
            "(to follow animals from one session to the next, give each one's first time in 'starts')"
        )
    elif "set every = 1" in problems and traps and "every" not in traps[0].keys:
        _check_daily(plan, traps)
    elif 'ids = "loose"' in problems and len(captures) > 1 and "ids" not in plan.data:
        plan.data["ids"] = "loose"
        plan.guesses.append("that ids which differ only in letter case, spaces or leading zeros are one animal")
    else:
        return _drop_optional(plan, problems)
    return True


def _check_daily(plan: Plan, ranges: list[Choice]) -> None:
    """Animals were caught within the ranges of dates, so the sites were visited on each of their days."""
    searched = ranges[0].item.mentions(*SEARCH_WORDS) and "searches" not in plan.parts
    how = "searched" if searched else "emptied"
    for choice in ranges:
        choice.keys |= {} if searched else {"every": 1}
        choice.doubts[-1] = f"that each site of {choice.item.name} was {how} on every day of its range"
    if searched:
        plan.parts["searches"] = plan.parts.pop("traps")


def _drop_optional(plan: Plan, problems: str) -> bool:
    for key, choices in plan.parts.items():
        for choice in choices:
            blamed = [line for line in problems.splitlines() if choice.item.keys["file"] in line]
            if choice.optional and blamed:
                choice.item.problem = blamed[0]
                choices.remove(choice)
                if not choices:
                    del plan.parts[key]
                    _settle_landscape(plan)
                return True
    return False


def copy_study(folder: Path, out: str | os.PathLike[str]) -> Path:
    """Copy a study's files into the folder `out`, replacing none, and return the new study file."""
    files = [file for file in sorted(folder.iterdir()) if file.is_file() and file.suffix not in (".py", ".pyc")]
    if there := [file.name for file in files if os.path.lexists(Path(out) / file.name)]:
        raise InputError(
            f"{out}: already holds {listing(there)}. Nothing was copied. Choose another folder with --out."
        )
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be made a folder ({error.strerror}). Choose another with --out.") from error
    for file in files:
        with atomic(Path(out) / file.name) as temporary:
            shutil.copyfile(file, temporary)
    return Path(out) / "study.toml"
