"""What a methods paragraph must say of the records: what was assumed of the field work, and what was left out.

It is read from the notes' words, since those are all that a saved fit has.
"""

import re
from collections.abc import Iterable
from typing import Any

_LEFT_OUT = re.compile(r"\b(?:dropped|left out)\b(?P<what>.*?)(?:, as '\w+'.*|\.\s.*|;.*|\.?$)", re.IGNORECASE)
_NAMED_ROWS = re.compile(r", rows? .*")


def provenance(notes: Iterable[str]) -> dict[str, Any]:
    """Whether `searches` and `openings` were assumed, the searches that were `added`, and what was `left_out`."""
    notes = list(notes)
    left_out = []
    for note in notes:
        place, _, text = note.partition(": ")
        if found := _LEFT_OUT.search(text):
            what = re.sub(r" \([^()]*\)", "", found["what"]).strip()
            file = _NAMED_ROWS.sub("", place)
            left_out.append(f"{what} ({file})" if what else f"chosen rows ({place})")
    return {
        "searches": any(note.startswith("There is no table of searches") for note in notes),
        "openings": any(note.startswith("There is no table of openings") for note in notes),
        "added": any("A search with effort 1 was added" in note for note in notes),
        "left_out": left_out,
    }
