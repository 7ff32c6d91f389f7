"""Values that lie so far from the rest of their column that they are probably codes or slips."""

import re

import numpy as np

_CODE_GAP = 1.0
"""A number that looks like a code is wild if it is this many ranges of the rest away. Less questions true extremes."""
_ANY_GAP = 10.0
"""The same for any other number. Less would question the largest patch of most maps."""
_MOST = 3
"""So many distinct values at either end may be wild together."""


def looks_like_code(value: float) -> bool:
    """Whether a number is of the kind that stands for "unknown": 0, -1, a run of one digit, or an integer's limit."""
    digits = f"{abs(value):.7g}".replace(".", "")
    limit = abs(value) >= 127 and any(np.log2(abs(value) + more) % 1 == 0 for more in (0, 1))
    return value in (0, -1, -9) or limit or abs(value) > 1e30 or bool(re.fullmatch(r"(\d)\1+|9{2,}[0-8]", digits))


def wild_values(values: np.ndarray) -> list[float]:
    """The few lowest or highest distinct values that a wide gap parts from all the others."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = sorted(((low, high) for low in range(_MOST + 1) for high in range(_MOST + 1)), key=sum, reverse=True)
    for low, high in ends[:-1]:
        last = max(len(distinct) - high, 0)
        rest = distinct[low:last]
        odd = [*distinct[:low], *distinct[last:]]
        if len(rest) < 2:
            continue
        # A few values say little of their spread, so only a blatant code stands out from them.
        few = len(rest) <= max(3, len(odd))
        rare = bool(counts[low:last].sum() >= 0.8 * counts.sum())
        gaps = [np.abs(rest - value).min() / np.ptp(rest) for value in odd]
        if all(_is_wild(value, gap, few=few, rare=rare) for value, gap in zip(odd, gaps, strict=True)):
            return [float(value) for value in odd]
    return []


def _is_wild(value: float, gap: float, *, few: bool, rare: bool) -> bool:
    if looks_like_code(value) and abs(value) >= 99:
        return gap > (_ANY_GAP if few else _CODE_GAP)
    if few or not rare:
        return False
    return gap > (_CODE_GAP if value <= 0 and looks_like_code(value) else _ANY_GAP)
