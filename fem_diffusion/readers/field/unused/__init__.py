"""Columns that play no role, judged by what they hold: could one of them change the answer?

Each question looks at one kind of contents, and returns a warning with the key that would use the column.
"""

from fem_diffusion.notes import Note
from fem_diffusion.readers.field.ids import SiteIds
from fem_diffusion.readers.field.rows import Rows
from fem_diffusion.readers.field.unused import animals, times, work
from fem_diffusion.readers.field.unused.column import Unused

_QUESTIONS = (
    work.time_open,
    times.hours,
    work.openings,
    times.other_dates,
    times.part_of_time,
    times.period,
    animals.other_count,
    animals.species,
    animals.losses,
    animals.other_site,
    work.effort,
    work.trouble,
)
"""The first that has something to say of a column is heard."""


def question_unused(rows: Rows, sites: SiteIds, *, hours_kept: bool) -> list[Note]:
    """At most one warning for each of a file's spare columns."""
    notes = []
    for title in rows.spare if len(rows.core) else ():
        column = Unused(rows, title, hours_kept, sites)
        answers = (question(column) for question in _QUESTIONS)
        if note := next(filter(None, answers), None):
            notes.append(note)
    return notes
