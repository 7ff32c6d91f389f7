"""The notes on the input that hold for one model, which depend on the columns that it uses."""

import re

from fem_diffusion.notes import Note
from fem_diffusion.study import site_area
from fem_diffusion.study.data import PARAMETERS, Model, StudyData
from fem_diffusion.study.landscape import AREA
from fem_diffusion.text import plain_name


def names_in(model: Model) -> set[str]:
    """The plain names of the columns in a model's formulas, and "drift" if it has one."""
    rules = {name: getattr(model, name) for name in (*PARAMETERS, "share")}
    words = [word for rule in rules.values() if isinstance(rule, str) for word in re.findall(r"`[^`]+`|[\w.]+", rule)]
    return set(map(plain_name, words)) | ({"drift"} if model.drift_x or model.drift_y else set())


def applies(note: str, used: set[str]) -> bool:
    """Whether a note holds where the columns `used` are in formulas."""
    if not isinstance(note, Note) or note.column is None:
        return True
    return (plain_name(note.column) in used) != (note.kind == "unused_column")


def area_notes(data: StudyData, model: Model) -> list[str]:
    """The note that gives the unit of `area`, if a model takes that from the sites' outlines."""
    return [site_area.note_on_area(data)] if AREA in names_in(model) and site_area.is_measured(data) else []


def notes_for(data: StudyData, model: Model) -> list[str]:
    """The notes for a model, which need not be one of the study file's."""
    used = names_in(model)
    notes = [note for note in (*data.notes, *data.column_notes) if applies(note, used)]
    return notes + [note for note in area_notes(data, model) if note not in notes]
