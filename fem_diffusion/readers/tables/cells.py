"""Single cells: their text, and the numbers that they spell."""

import math
import re
import unicodedata
from datetime import date, datetime, time
from numbers import Integral, Real

import numpy as np
import pandas as pd

from fem_diffusion.text import guard, plain_name

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "-", "–", "—", "?", "."])
"""What people write for a missing value, in lower case."""
YES = frozenset("1 1.0 true t yes y x ja j oui si sí sim wahr vrai kyllä".split())  # noqa: SIM905
NO = frozenset("0 0.0 false f no n nein nej non não falsch faux ei".split())  # noqa: SIM905

_PLAIN = {
    **dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")),  # invisible
    **dict.fromkeys(map(ord, "\xa0\u202f\u2009\u3000"), " "),
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},  # full-width letters and digits
}
_TAIL = r"(?:[eE][+-]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_TAIL}", re.ASCII
    )
    for mark, group in (".,", ",.")
}


class Stored(str):
    """The text of a number that was stored as one, whose decimal mark is therefore in no doubt."""

    __slots__ = ()


def tidy(text: str) -> str:
    """Text without padding or invisible characters, with accents in one Unicode form."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN)).strip()


def unguard(text: str) -> str:
    """A tidy cell of a text file, without the wrappers that keep it text in a spreadsheet: '007 and ="007"."""
    text = tidy(text)
    if text.startswith("'") and (guard(text[1:]) != text[1:] or text[1:].isdigit()):
        return text[1:]
    if len(text) > 2 and text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text


def as_text(value: object) -> str:
    """A value from a workbook or from memory, as a clean text file would hold it."""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return _from_float(float(value))
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time() and not value.tzinfo else value.isoformat(" ")
    return value.isoformat() if isinstance(value, date | time) else tidy(str(value))


def _from_float(value: float) -> str:
    if math.isnan(value):
        return ""
    return str(int(value)) if abs(value) < 1e16 and value % 1 == 0 else Stored(repr(value))


def fold(name: str) -> str:
    """A column's name without case, spaces or punctuation; or as it is, if it has nothing else."""
    return plain_name(name) or name


def number(text: str, mark: str = ".") -> float:
    """The finite number that a cell spells with `mark` as the decimal mark, or NaN. 50% is 0.5."""
    mark = "." if isinstance(text, Stored) else mark
    digits = text.replace("−", "-").removesuffix("%").rstrip()
    if len(digits) > 400 or not _SPELLINGS[mark].fullmatch(digits):
        return math.nan
    for group in " '’" + ("," if mark == "." else "."):
        digits = digits.replace(group, "")
    value = float(digits.replace(",", "."))
    return math.nan if math.isinf(value) else value / 100 if text.endswith("%") else value


def is_numeral(text: str) -> bool:
    """Whether a cell spells a number with either decimal mark."""
    return not (math.isnan(number(text)) and math.isnan(number(text, ",")))
