"""What `init` has written, and how it reports that."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_diffusion.errors import listing
from fem_diffusion.notes import level_of
from fem_diffusion.readers.draft.questions import printable
from fem_diffusion.study.data import StudyData
from fem_diffusion.text import blocks, bullets, counted


@dataclass(frozen=True, repr=False)
class Draft:
    """A study file that `init` has written. Print it for the counts and the open questions.

    Attributes:
        path: The study file.
        used: The files that each part of the study names.
        doubts: Each guess that stands in for an answer, as a sentence.
        problems: What stops the study from loading.
        unused: The files, sheets and layers that it does not name, with the reason if they could not be read.
        questions: Those that are still open: rows of `id`, `text`, `choices` and `default`, with the choices'
            `meanings`, what a question `also_takes`, and whether it takes `several` choices joined by +.
        answers: The answers that were given, by id. The same files and answers give the same study.
        unneeded: The ids of answers that changed nothing, since their question did not come up.
        counts: Animals, captures, sites and effort, to compare with your notebook. None if the files did not load.
        check: What `Study.check` says of the study; None if it does not load.
        map: The picture of the sites and moves, if one was drawn.

    Example:
        >>> fd.init(example="meadows", out="mine").counts["individuals"]
        557
    """

    path: Path
    used: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    problems: tuple[str, ...] = ()
    unused: list[str] = field(default_factory=list)
    questions: list[dict[str, Any]] = field(default_factory=list)
    answers: dict[str, str] = field(default_factory=dict)
    unneeded: list[str] = field(default_factory=list)
    counts: dict[str, Any] | None = None
    check: dict[str, Any] | None = None
    map: Path | None = None

    @property
    def passes(self) -> bool:
        """Whether the study passes `check`, and no question is open."""
        return self.check is not None and not self.questions and not self.problems

    def to_dict(self) -> dict[str, Any]:
        """Give it all as plain values.

        Returns:
            What `init --json` prints.

        Example:
            >>> fd.init(example="meadows", out="mine").to_dict()["questions"]
            []
        """
        return {
            "study": str(self.path),
            "passes": self.passes,
            "questions": self.questions,
            "answers": self.answers,
            "unneeded": self.unneeded,
            "files": self.used,
            "confirm": self.doubts,
            "problems": list(self.problems),
            "unused": self.unused,
            "counts": self.counts,
            "check": self.check,
            "map": self.map and str(self.map),
        }

    def __repr__(self) -> str:
        asked = " ".join(question["text"] for question in self.questions)
        notes = [note for note in (self.check or {}).get("notes", []) if level_of(note) != "detail"]
        text = blocks(
            "\n".join([f"Wrote {self.path}.", *(f"  {part}: {name}" for part, name in self.used.items())]),
            bullets("Not used:", self.unused),
            bullets("Answers that changed nothing, since their question did not come up:", self.unneeded),
            bullets("Notes:", [note for note in notes if note not in asked]),
            bullets("Open questions:", map(_question_in_words, self.questions)),
            bullets("It does not load yet:", [problem for problem in self.problems if problem not in asked]),
            self._verdict(),
            f"The map is drawn in {self.map}." if self.map else "",
        )
        return printable(text)

    def _verdict(self) -> str:
        still_open = f"{counted(len(self.questions), 'question')} {'is' if len(self.questions) == 1 else 'are'} open"
        if self.counts is None:
            return f"It does not load yet, and {still_open}." if self.questions else ""
        if self.passes:
            opening = "It passes `check`. Compare these counts with your notebook:"
        elif self.problems:
            opening = "It does not load yet. So far, the files give these counts:"
        else:
            opening = f"Do not fit it yet: {still_open}. If the guesses are right, the counts are:"
        return "\n".join([opening, *(f"  {line}" for line in _counts_in_words(self.counts))])


def _question_in_words(question: dict[str, Any]) -> str:
    choices = [listing(question["choices"], 12), question["also_takes"]]
    guess = "It has no default." if question["default"] is None else f"Default: {question['default']}."
    return f"{question['id']}: {question['text']} Choose from: {'; or '.join(filter(None, choices))}. {guess}"


def count(data: StudyData) -> dict[str, Any]:
    """What a user can compare with a notebook."""
    records = data.records
    captures = records.captures
    times = [*records.searches["time"], *records.traps["start"], *records.traps["end"]]
    return {
        "individuals": len(records.individuals),
        "captures": len(captures),
        "recaptures": len(captures) - len(records.individuals),
        "not_released": int((~captures["released"]).sum()),
        "sites": len(data.landscape.sites),
        "sites_with_captures": int(
            captures["site"][captures["individual"].duplicated() | (not records.batches)].nunique()
        ),
        "searches": len(records.searches),
        "occasions": len({*records.searches["time"], *records.traps["end"]}),
        "period": [records.label(min(times)), records.label(max(times))] if times else [],
        **records.design_counts(),
    }


def _counts_in_words(counts: dict[str, Any]) -> list[str]:
    if "batches" in counts:
        batches = counted(counts["batches"], "batch", "batches")
        animals = f"{counted(counts['released'], 'animal')} released in {batches}, {counts['caught']:,} of them caught"
    else:
        animals = ", ".join(counted(counts[f"{noun}s"], noun) for noun in ("individual", "capture", "recapture"))
        animals += f", {counts['not_released']:,} not released"
    lines = [animals, f"{counted(counts['sites'], 'site')}, {counts['sites_with_captures']:,} of them with a capture"]
    effort = [counted(counts["searches"], "search", "searches")] if counts["searches"] else []
    effort += [f"{counted(counts['openings'], 'opening')} of traps"] if "openings" in counts else []
    if effort:
        period = "from {} to {}".format(*counts["period"])
        lines.append(f"{' and '.join(effort)}, on {counted(counts['occasions'], 'occasion')} {period}")
    return lines
