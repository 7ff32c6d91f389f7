"""Plain-text tables and paragraphs, the same in a terminal and in a `repr`."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

WIDTH = 120
"""Characters that a terminal shows without wrapping."""
_LIST_WIDTH = 100
_NARROWEST = 24
"""A table's last column is wrapped no narrower. Less would keep more tables within `WIDTH`, but make them taller."""
_GUARDED = tuple("=+-@#'")


def guard(text: str) -> str:
    """Text that no spreadsheet will run as a formula. The table reader gives it back."""
    return f"'{text}" if text.startswith(_GUARDED) else text


def plain_name(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def figure(value: float | None, digits: int = 4) -> str:
    """A number to a few significant digits, or a dash for none."""
    if value is None or not math.isfinite(value):
        return "-"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e8 else f"{rounded:.{digits}g}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """A number with its noun: "1 capture", "2 captures"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def levels(where: Mapping[str, Any]) -> str:
    """Covariate levels in words."""
    return ", ".join(
        f"{name} = {figure(value) if isinstance(value, float) else value}" for name, value in where.items()
    )


def _wrap(line: str, width: int, first: str = "", later: str = "") -> list[str]:
    """One line as several, which begin with `first` and `later`. No word, path or number is cut."""
    return textwrap.wrap(
        line, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False, break_long_words=False
    )


def wrapped(text: str, width: int = WIDTH) -> str:
    """Text with its own line breaks, and more where a line is too long."""
    return "\n".join(line if len(line) <= width else "\n".join(_wrap(line, width)) for line in text.split("\n"))


def columns(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> str:
    """A table. `align` has < or > for each column. If it is too wide, its last column runs on over further lines."""
    body = list(rows)
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    room = max(WIDTH - sum(width + 2 for width in widths[:-1]), _NARROWEST)
    widths[-1] = min(widths[-1], room)
    lines = []
    for *cells, last in [header, ["-" * width for width in widths], *body]:
        first, *further = wrapped(last, room).split("\n")
        lines.append([*cells, first])
        lines += [[""] * len(cells) + [rest] for rest in further]
    template = "  ".join(f"{{:{side}{width}}}" for side, width in zip(align, widths, strict=True))
    return "\n".join(template.format(*line).rstrip() for line in lines)


def bullets(title: str, points: Iterable[str]) -> str:
    """A titled list, or nothing if it is empty."""
    lines = [line for point in points for line in _wrap(point, _LIST_WIDTH, "- ", "  ")]
    return "\n".join([title, *lines]) if lines else ""


def blocks(*parts: str) -> str:
    """The parts that are not empty, with a blank line between."""
    return "\n\n".join(part for part in parts if part)


def plain(value: Any) -> Any:
    """A value as strict JSON holds it: NumPy's types become Python's, and what is not finite becomes null."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
