"""The interview from start to end: open the files, put each part's questions, try the study, and write it."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from fem_diffusion.errors import InputError, listing
from fem_diffusion.files import atomic, check_writable
from fem_diffusion.progress import log
from fem_diffusion.readers.draft import captures, sites
from fem_diffusion.readers.draft.batches import ask_batches
from fem_diffusion.readers.draft.covariates import ask_other_tables
from fem_diffusion.readers.draft.effort import ask_effort
from fem_diffusion.readers.draft.extra_keys import set_extra_keys, unneeded_answers
from fem_diffusion.readers.draft.ground import ask_ground
from fem_diffusion.readers.draft.plan import Plan
from fem_diffusion.readers.draft.questions import Interview, Prompt
from fem_diffusion.readers.draft.result import Draft, count
from fem_diffusion.readers.draft.sessions import ask_sessions
from fem_diffusion.readers.draft.survey import survey
from fem_diffusion.readers.draft.tracks import ask_tracks
from fem_diffusion.readers.draft.trial import Trial, needed_in
from fem_diffusion.readers.draft.wording import is_unedited, study_text

Paths = Sequence[str | os.PathLike[str]]


def study_path(paths: Paths, out: str | os.PathLike[str] | None) -> Path:
    """Where the study file goes. By default it is study.toml, in the folder if just one is given."""
    if out is None:
        is_one_folder = len(paths) == 1 and os.path.isdir(paths[0]) and os.access(paths[0], os.W_OK)
        out = paths[0] if is_one_folder else "."
    return Path(out) / "study.toml" if os.path.isdir(out) else Path(out)


def draft_study(
    paths: Paths,
    out: str | os.PathLike[str] | None = None,
    *,
    answers: Mapping[str, str] | None = None,
    prompt: Prompt | None = None,
    say: Callable[[str], None] = log.info,
) -> Draft:
    """Write a commented study file for some files and folders.

    A question that neither `answers` nor `prompt` settles stays open, and its best guess stands in. No file is
    replaced, but for an unedited draft by one with answers. `say` is told of each long step.
    """
    target = study_path(paths, out)
    _check_target(target, has_answers=bool(answers) or prompt is not None)
    say("Opening the files")
    plan = Plan(survey([Path(path) for path in paths], target.parent), target.parent, Interview(answers or {}, prompt))
    _check_found(plan, paths)
    fieldwork = _ask_parts(plan)
    trial = Trial(plan, set_extra_keys(plan, plan.tables()), fieldwork, str(target))
    say("Reading the study")
    trial.run()
    unneeded = unneeded_answers(plan, trial.tables)
    draft = _describe(trial, target, unneeded)
    with atomic(target) as temporary:
        temporary.write_text(study_text(plan, trial.tables, draft.doubts, draft.problems), encoding="utf-8")
    return draft


def _describe(trial: Trial, target: Path, unneeded: list[str]) -> Draft:
    plan = trial.plan
    still_open = plan.interview.open
    guessed = [each for each in still_open if each.default is not None and each.id not in trial.unsettled]
    # A stand-in for the number released would give counts that no file holds.
    is_counted = not any(each.id == "releases.count" and each.default is None for each in still_open)
    return Draft(
        target,
        used={part: listing(entry.item.name for entry in entries) for part, entries in plan.parts.items()},
        doubts=[f"{each.id} = {each.default}. {each.text}" for each in guessed],
        problems=tuple(_problems(trial)),
        unused=plan.unused_names,
        questions=[question.to_dict() for question in still_open],
        answers=plan.interview.answered,
        unneeded=unneeded,
        counts=count(trial.data) if trial.data and is_counted else None,
    )


def _problems(trial: Trial) -> list[str]:
    """What stops the study from loading, or from being a whole study."""
    plan = trial.plan
    problems = [f"'{part}' is to be filled in: {meaning}." for part, meaning in plan.lacking.items()]
    if any(needed_in(trial.tables)):
        unanswered = [each for each in plan.interview.open if each.default is None and each.id not in trial.unsettled]
        problems += [f"'{each.id}' is NEEDED. {each.text}" for each in unanswered]
    if trial.data is not None and trial.data.records.captures.empty and not plan.lacking:
        problems.append("No capture is left. Choose other columns, or rules that leave out fewer rows.")
    return [*problems, *trial.problems]


def _check_target(target: Path, *, has_answers: bool) -> None:
    if os.path.lexists(target):
        is_draft = is_unedited(target)
        if not (is_draft and has_answers):
            other_way = ", or answer its questions with --answer ID=CHOICE" if is_draft else ""
            raise InputError(
                f"{target}: already exists, and was left as it is. Choose another name with --out{other_way}."
            )
    check_writable(target)


def _check_found(plan: Plan, paths: Paths) -> None:
    if all(item.kind == "unreadable" for item in plan.items):
        raise InputError(
            f"{listing(paths)}: found no map, sites or captures. Name your files, or start from a bundled study with "
            "--example.",
            *(item.problem for item in plan.items),
        )


def _ask_parts(plan: Plan) -> str:
    """Put the questions about the files and their columns. Returns the kind of field work."""
    fieldwork = "searches"
    if plan.guesses:
        fieldwork = captures.ask_fieldwork(plan)
        captures.ask_capture_files(plan, fieldwork)
    layout = sites.ask_sites(plan, fieldwork)
    if layout == sites.TRACKS:
        ask_tracks(plan)
    if (first := plan.first("captures")) is None:
        plan.lacking["captures"] = "a table of individual, time and site"
    else:
        if first.item.kind == "secr":
            ask_sessions(plan, first)
        if fieldwork == "batches" and first.item.has_rows:
            ask_batches(plan, layout)
        else:
            captures.ask_capture_columns(plan, along_stream=layout == sites.STREAM)
        ask_effort(plan, fieldwork)
        if not {"traps", "releases"} & plan.tables()["data"].keys():
            sites.ask_positions(plan)
        ask_other_tables(plan)
    ask_ground(plan, fieldwork)
    return fieldwork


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
