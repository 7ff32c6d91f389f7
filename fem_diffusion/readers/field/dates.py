"""Dates as people spell them. A moment is the seconds since 1970 on the observer's own clock."""

import re
import unicodedata
from datetime import datetime, timedelta

import numpy as np

DAY = 86_400
EPOCH = datetime(1970, 1, 1)
DAY_FIRST = "day first"
MONTH_FIRST = "month first"
YEAR_FIRST = "year first"
ORDERS = (DAY_FIRST, MONTH_FIRST, YEAR_FIRST)
SERIALS = (18_264, 73_050)
"""Excel's numbers for the years 1950 to 2099."""

_CLOCK = re.compile(
    r"(?:T|(?<![\d:]))(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?|\s?([ap])\.?m\b\.?)"
    r"\s*(?:Z|[A-Z]?[A-Z][SDE]T\b|(?:UTC|GMT)?\s?[+-]\d\d(?::?\d\d)?$|UTC|GMT|Uhr)?",
    re.IGNORECASE | re.ASCII,
)
_ZONE = re.compile(
    r"(?:\d:\d\d(?::\d\d(?:[.,]\d+)?)?|\d{8}T?\d{4,6})(?: ?[AaPp][Mm])?"
    r" ?(Z|UTC|GMT)? ?(?:([+-])([01]\d)(?::?(\d\d))?$)?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T _]?(\d\d)(\d\d)(\d\d)?Z?)?", re.ASCII)
_DOTTED_CLOCK = re.compile(r"(?<=\d{4})\s+(?:klo |kl\.? )?(\d{1,2})\.(\d\d)(?:\.(\d\d))?$", re.ASCII)
# English, German, French, Spanish, Portuguese, Italian, Dutch, Swedish and Finnish, without accents.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari tammikuuta",
    "february februar fevrier febrero fevereiro febbraio februari helmikuuta",
    "march marz mrz mars marzo marco maart mrt maaliskuuta",
    "april avril abril aprile huhtikuuta",
    "may mai mayo maio maggio mei maj toukokuuta",
    "june juni juin junio junho giugno kesakuuta",
    "july juli juillet julio julho luglio heinakuuta",
    "august aout agosto augustus augusti elokuuta",
    "september septembre septiembre setembro settembre syyskuuta",
    "october oktober octobre octubre outubro ottobre lokakuuta",
    "november novembre noviembre novembro marraskuuta",
    "december dezember decembre diciembre dezembro dicembre joulukuuta",
)
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")
_FILLERS = "st nd rd th of the at de del er um klo t"
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo"
)


def _month_words() -> dict[str, int]:
    """Each word that may stand in a date: its month, or 0 if it says nothing."""
    words = dict.fromkeys(_FILLERS.split(), 0)
    words |= {day[:length]: 0 for day in _WEEKDAYS.split() for length in range(2, len(day) + 1)}
    starts: dict[str, set[int]] = {}
    for month, names in enumerate(_MONTHS, 1):
        for name in names.split():
            for length in range(3, len(name) + 1):
                starts.setdefault(name[:length], set()).add(month)
    words |= {start: min(months) for start, months in starts.items() if len(months) == 1}
    return words | {"mar": 3} | {numeral: month for month, numeral in enumerate(_ROMAN, 1)}


_WORDS = _month_words()


def seconds(moment: datetime) -> float:
    """A datetime as a moment, to the nearest second. Its zone is left to `zones.py`."""
    return float(round((moment.replace(tzinfo=None) - EPOCH).total_seconds()))


def as_datetime(moment: float) -> datetime:
    """A moment as a datetime."""
    return EPOCH + timedelta(seconds=moment)


def from_serials(serials: np.ndarray) -> np.ndarray:
    """Excel's numbers for dates as moments."""
    return np.round((serials - 25_569) * DAY)


def is_clock(text: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(_CLOCK.fullmatch(text))


def read_clock(text: str) -> float:
    """The seconds since midnight of a cell that is a time of day alone, or else NaN."""
    if re.fullmatch("24:00(:00)?", text):
        return DAY
    clock = _split_clock(text)[1] if is_clock(text) else None
    return np.nan if clock is None else clock


def utc_offset(text: str) -> float:
    """The seconds by which the zone that a cell states is ahead of UTC; NaN if it states none."""
    zone = _ZONE.search(text)
    if zone is None or not (zone[1] or zone[2]):
        return np.nan
    sign = -1 if zone[2] == "-" else 1
    return sign * (3600.0 * int(zone[3] or 0) + 60 * int(zone[4] or 0))


def is_month(word: str) -> bool:
    """Whether a word names a month."""
    return len(word) >= 3 and _WORDS.get(word.lower(), 0) > 0


def read_date(text: str) -> dict[str, float]:
    """The moment that a cell spells under each of the `ORDERS` that suits it. A plain date suits all three."""
    if len(text) > 80:
        return {}
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups())
        clock = _clock(hour, minute, second, "") if 1800 <= year < 2200 else None
        return _moments(dict.fromkeys(ORDERS, (year, month, day)), clock)
    rest, clock = _split_clock(text)
    plain = unicodedata.normalize("NFKD", re.sub("[年月日년월일]", " ", rest)).lower()
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    if re.search(r"[^a-z0-9 .,/_'()–-]", plain):
        return {}
    numbers = re.findall(r"\d+", plain)
    words = re.findall("[a-z]+", plain)
    if any(word not in _WORDS for word in words) or any(len(part) not in (1, 2, 4) for part in numbers):
        return {}
    return _moments(_arrangements(numbers, [_WORDS[word] for word in words if _WORDS[word]]), clock)


def _split_clock(text: str) -> tuple[str, float | None]:
    """A cell without its time of day, and that time in seconds (None if it is impossible)."""
    if dotted := _DOTTED_CLOCK.search(text):
        return text[: dotted.start()], _clock(int(dotted[1]), int(dotted[2]), int(dotted[3] or 0), "")
    if found := _CLOCK.search(text):
        second = float((found[3] or "0").replace(",", "."))
        clock = _clock(int(found[1]), int(found[2] or 0), second, (found[4] or found[5] or "").lower())
        return f"{text[: found.start()]} {text[found.end() :]}", clock
    return text, 0.0


def _clock(hour: int, minute: int, second: float, half: str) -> float | None:
    if hour > (12 if half else 23) or minute > 59 or second >= 61:
        return None
    hour = hour % 12 + 12 * (half == "p") if half else hour
    return min(3600.0 * hour + 60 * minute + round(second), DAY - 1)


def _arrangements(numbers: list[str], months: list[int]) -> dict[str, tuple[int, int, int]]:
    """Year, month and day under each order."""
    if len(months) == 1 and len(numbers) == 2:
        first, last = numbers
        usual = (_year(last), months[0], int(first))
        reverse = (_year(first), months[0], int(last))
        if len(first) == 4 or len(last) == 4:
            return dict.fromkeys(ORDERS, reverse if len(first) == 4 else usual)
        return {DAY_FIRST: usual, MONTH_FIRST: usual, YEAR_FIRST: reverse}
    if months or len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return dict.fromkeys(ORDERS, (int(a), int(b), int(c)))
    found = {DAY_FIRST: (_year(c), int(b), int(a)), MONTH_FIRST: (_year(c), int(a), int(b))}
    return found | {YEAR_FIRST: (_year(a), int(b), int(c))}


def _year(digits: str) -> int:
    """Two digits stand for 1969 to 2068. One digit is no year."""
    return {4: int(digits), 2: int(digits) + (1900 if int(digits) >= 69 else 2000)}.get(len(digits), 0)


def _moments(dates: dict[str, tuple[int, int, int]], clock: float | None) -> dict[str, float]:
    moments = {}
    for order, (year, month, day) in dates.items():
        try:
            if clock is not None and 1000 <= year < 9000:
                moments[order] = seconds(datetime(year, month, day)) + clock
        except ValueError:
            continue
    return moments
