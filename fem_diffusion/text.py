"""Plain-text tables and paragraphs, the same in a terminal and in a `repr`."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_GUARDED = tuple("=+-@#'")


def guard(text: str) -> str:
    """Text that no spreadsheet will run as a formula. The table reader gives it back."""
    return f"'{text}" if text.startswith(_GUARDED) else text


def figure(value: float | None, digits: int = 4) -> str:
    """A number to a few significant digits, or a dash for none."""
    if value is None or not math.isfinite(value):
        return "-"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e8 else f"{rounded:.{digits}g}"


def levels(where: Mapping[str, Any]) -> str:
    """Covariate levels in words."""
    return ", ".join(
        f"{name} = {figure(value) if isinstance(value, float) else value}" for name, value in where.items()
    )


def columns(header: Sequence[str], rows: Iterable[Sequence[str]], align: str) -> str:
    """A table. `align` has < or > for each column."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    cells = ((f"{cell:{side}{width}}" for cell, side, width in zip(line, align, widths, strict=True)) for line in lines)
    return "\n".join("  ".join(line).rstrip() for line in cells)


def bullets(title: str, points: Iterable[str]) -> str:
    """A titled list, or nothing if it is empty."""
    wrapped = [
        textwrap.fill(
            point, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
        )
        for point in points
    ]
    return "\n".join([title, *wrapped]) if wrapped else ""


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
