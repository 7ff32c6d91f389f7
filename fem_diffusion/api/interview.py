"""`init`: a first study file, with its counts and its map."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count as numbers
from pathlib import Path
from typing import Any

from fem_diffusion import examples
from fem_diffusion.api.study import Study
from fem_diffusion.errors import InputError
from fem_diffusion.files import atomic
from fem_diffusion.readers.draft import Draft, copy_study, draft_study
from fem_diffusion.readers.draft.compose import Paths, study_path
from fem_diffusion.readers.draft.prompts import Terminal
from fem_diffusion.readers.draft.questions import Question
from fem_diffusion.readers.draft.result import count
from fem_diffusion.readers.draft.wording import is_unedited
from fem_diffusion.readers.tables.cells import as_text

_MAP_TITLE = "The sites and moves of a study, drawn by fem-diffusion init"
"""Written into the picture, so that `init` replaces no picture but its own."""
_MOST_ROUNDS = 20


def init(
    files: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = ".",
    *,
    out: str | os.PathLike[str] | None = None,
    answers: Mapping[str, Any] | None = None,
    ask: bool = False,
    example: str | None = None,
) -> Draft:
    """Write a study file for your maps and tables, from the answers to a few questions.

    A question with no answer stays open, and its best guess stands in. Call it again with more answers until none is
    open. It replaces no file but its own, and that only while you have not edited it.

    Args:
        files: A file or folder, or a list of them.
        out: The study file. By default study.toml, in the folder if just one is given.
        answers: A choice for each question's id, such as `{"captures.site": "Plot", "sites.radius": 20}`. Any other
            key of the study file may be given too.
        ask: Whether to put the other questions to you, one by one, as the command does in a terminal.
        example: A bundled study, such as "meadows", to copy into the folder `out` instead. "notebook" is raw files,
            about which the questions are then put.

    Returns:
        The file's `path`, the open `questions`, the `counts`, and whether it `passes`.

    Example:
        >>> _ = fd.init(example="meadows", out="mine")
        >>> draft = fd.init("mine", out="mine/second.toml", answers={"searches": "all"})
        >>> draft.passes, draft.counts["searches"]
        (True, 406)
    """
    if example is not None:
        out = copy_study(examples.folder(example, raw=True), out or example)
        if out.exists():
            return _checked(Draft(out), draw=False)
        files = out.parent
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not isinstance(answers or {}, Mapping):
        raise InputError('The answers need the ids of their questions, as in {"sites.radius": 20}.')
    given = {str(id): _spelt(answer) for id, answer in (answers or {}).items()}
    if ask:
        return _interview(paths, out, given)
    draft = draft_study(paths, out, answers=given)
    return _checked(draft, draw=not draft.questions)


def _spelt(answer: Any) -> str:
    return "+".join(map(as_text, answer)) if isinstance(answer, list | tuple) else as_text(answer)


def _interview(paths: Paths, out: str | os.PathLike[str] | None, given: dict[str, str]) -> Draft:
    """Ask until the user agrees with the counts. Each round's summary is printed."""
    terminal = Terminal()
    target = study_path(paths, out)
    if is_unedited(target) and not terminal.agrees(f"{target} is an earlier draft. Replace it?", default=True):
        raise InputError(f"{target}: already exists, and was left as it is. Choose another name with --out.")
    terminal.say("Press Enter to take the answer in brackets, or type another. Ctrl-C stops.", "dim")
    for _ in range(_MOST_ROUNDS):
        draft = draft_study(paths, out, answers=given, prompt=terminal, say=terminal.report)
        terminal.report("Checking it, and drawing the map")
        draft = _checked(draft, draw=True)
        print(f"\n{draft}\n", flush=True)
        next_step = terminal(_closing_question(draft))
        if next_step in (None, "yes", "keep"):
            break
        terminal = Terminal(earlier=draft.answers, is_thorough=next_step != "retry")
    return draft


def _closing_question(draft: Draft) -> Question:
    again = "go through all the questions again"
    if draft.passes:
        return Question("done", "Are the counts and the map right?", {"yes": "", "no": again}, "yes")
    choices = {
        "keep": "keep this draft, to finish later",
        "retry": "I have corrected my files: read them again, with the same answers",
        "again": again,
    }
    return Question("done", "The study is not finished. What now?", choices, "keep")


def _checked(draft: Draft, *, draw: bool) -> Draft:
    """The draft with what `check` says of the file as it was written, and perhaps with its map."""
    if draft.problems:
        return draft
    try:
        study = Study.load(draft.path)
        draft = replace(draft, check=study.check(), counts=count(study._data))
    except InputError as error:
        return replace(draft, problems=error.problems)
    if not draw:
        return draft
    picture = _map_path(draft.path)
    try:
        with atomic(picture) as temporary:
            study.plot().savefig(temporary, format="png", dpi=150, bbox_inches="tight", metadata={"Title": _MAP_TITLE})
    except InputError:  # Matplotlib is an extra. `check --plot`, which is then the next step, says how to get it.
        return draft
    return replace(draft, map=picture)


def _map_path(study: Path) -> Path:
    """The first of study-map.png, study-map-2.png and so on that is free, or is a map by `init`."""
    names = (f"{study.stem}-map{'' if number == 1 else f'-{number}'}.png" for number in numbers(1))
    return next(path for path in map(study.with_name, names) if not os.path.lexists(path) or _is_own_map(path))


def _is_own_map(path: Path) -> bool:
    if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return _MAP_TITLE.encode() in file.read(1024)
