"""Loading the planned study again and again, with a question for each problem and warning, until none is left."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from fem_diffusion.errors import InputError
from fem_diffusion.notes import Mend, mends_of, warnings_among
from fem_diffusion.readers.draft.extra_keys import key_setting
from fem_diffusion.readers.draft.ground import ask_hidden_patches
from fem_diffusion.readers.draft.mends import LEAVE, Doubt, doubts_among, joined
from fem_diffusion.readers.draft.plan import Entry, Needed, Plan
from fem_diffusion.readers.draft.questions import Free, Question
from fem_diffusion.readers.studyfile import build_study
from fem_diffusion.study.data import StudyData

_MOST_TRIALS = 40
"""Each trial that is followed by another has set a key, so few studies come near this."""


def filled(value: Any, *, marked: bool = False) -> Any:
    """Part of a study file with the stand-in of each value that is needed; if `marked`, with the word NEEDED."""
    if isinstance(value, Needed):
        return "NEEDED" if marked else value.stand_in
    if isinstance(value, Mapping):
        return {key: filled(item, marked=marked) for key, item in value.items()}
    return [filled(item, marked=marked) for item in value] if isinstance(value, list) else value


def needed_in(value: Any) -> Iterator[Needed]:
    """The values that only the user can give."""
    if isinstance(value, Needed):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from needed_in(item)


@dataclass(eq=False)
class Trial:
    """The study file's tables, and what came of loading them."""

    plan: Plan
    tables: Mapping[str, Any]
    fieldwork: str
    source: str
    """The study file's name in messages."""
    data: StudyData | None = None
    problems: tuple[str, ...] = ()
    _put: dict[str, str] = field(default_factory=dict)
    """The id of the question that each sentence of the readers has been put as."""
    _guessed: set[str] = field(default_factory=set)
    """Those questions whose answer, or whose best guess, has been tried."""

    def run(self) -> None:
        """Load and ask until no answer changes the study. With a file or a column lacking, it cannot load."""
        if self.plan.lacking.keys() - {"captures"} or any(needed.stand_in == "" for needed in needed_in(self.tables)):
            return
        self._load()
        for _ in range(_MOST_TRIALS):
            if not self._change_something():
                break
            self._load()
        # A later answer may have settled a question that was left open.
        gone = self.unsettled - {self._put.get(sentence) for sentence in self._sentences()}
        self.plan.interview.open = [question for question in self.plan.interview.open if question.id not in gone]

    @property
    def unsettled(self) -> set[str]:
        """The ids of the questions about problems and warnings for which no guess stands in."""
        return set(self._put.values()) - self._guessed

    def _load(self) -> None:
        tables = filled(self.tables)
        try:
            self.data = build_study(
                tables.get("landscape"), tables["data"] or None, folder=self.plan.folder, source=self.source
            )
            self.problems = ()
        except InputError as error:
            self.data = None
            self.problems = error.problems

    def _sentences(self) -> Sequence[str]:
        return self.problems if self.data is None else warnings_among(self.data.notes)

    def _change_something(self) -> bool:
        if self._drop_unasked_file():
            return True
        if self.data is not None and ask_hidden_patches(self.plan, self.data.landscape, self.fieldwork):
            name = "patch" if "patch" not in self.data.landscape.habitats else "site"
            self.tables = Mend("", {"landscape.patch": name}).applied(self.tables)
            return True
        new = [sentence for sentence in self._sentences() if sentence not in self._put]
        about_files = set(self.plan.interview.asked) - set(self._put.values())
        doubts = doubts_among(new, self.tables, about_files)
        return any(map(self._ask, doubts)) or self._ask_for_a_key()

    def _free_id(self, id: str) -> str:
        """The id itself the first time, and then with .2, .3 and so on."""
        interview = self.plan.interview
        ids = (id if number == 1 else f"{id}.{number}" for number in count(1))
        return next(id for id in ids if id not in interview.asked and id not in interview.answered)

    def _ask_for_a_key(self) -> bool:
        """Put the problems that have no mends of their own. Their words may name a key, which the user can type."""
        new = [problem for problem in self.problems if problem not in self._put and not mends_of(problem)]
        if not new:
            return False
        id = self._free_id("problem")
        self._put |= dict.fromkeys(new, id)
        choices = {LEAVE: "leave it: I will correct the file"}
        free = Free("a key and its value, as in sites.crs=EPSG:3067", lambda text: self._setting(text) is not None)
        answer = self.plan.interview.ask(Question(id, joined(new), choices, LEAVE, free))
        if (mend := self._setting(answer or "")) is None:
            return False
        self._guessed.add(id)
        self.tables = mend.applied(self.tables)
        return True

    def _setting(self, text: str) -> Mend | None:
        id, _, value = text.partition("=")
        return key_setting(self.plan, id.strip(), value.strip(), self.tables) if value else None

    def _ask(self, doubt: Doubt) -> bool:
        """Put one question, and say whether the study has changed."""
        interview = self.plan.interview
        if any(question.id == doubt.id for question in interview.open) and doubt.id not in self._put.values():
            return False  # Its answer may well settle this too.
        id = self._free_id(doubt.id)
        self._put |= dict.fromkeys(doubt.sentences, id)
        answer = interview.ask(doubt.question(id))
        if answer is None or not (id in interview.answered or doubt.has_harmless_default):
            return False
        self._guessed.add(id)
        mends = doubt.chosen(answer)
        for mend in mends:
            self.tables = mend.applied(self.tables)
        return bool(mends)

    def _drop_unasked_file(self) -> bool:
        """Leave out one file of covariates that stops the study from loading, if nobody asked for it."""
        for part in ("covariates", "rasters"):
            for entry in self.plan.parts.get(part, []) if part not in self.plan.interview.answered else []:
                if problem := next((line for line in self.problems if entry.item.keys["file"] in line), None):
                    entry.item.problem = problem
                    self._drop(part, entry)
                    return True
        return False

    def _drop(self, part: str, entry: Entry) -> None:
        section = "data" if part == "covariates" else "landscape"
        self.plan.parts[part].remove(entry)
        if not self.plan.parts[part]:
            del self.plan.parts[part]
        keys = {key: value for key, value in self.tables[section].items() if key != part}
        if part in self.plan.parts:
            keys[part] = self.plan.tables()[section][part]
        self.tables = {**self.tables, section: keys}
