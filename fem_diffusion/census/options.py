"""Checks of the numbers and words that the census methods take."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, suggest
from fem_diffusion.readers.keys import Keys


def numbers(name: str, value: Any) -> np.ndarray:
    """Finite numbers as an array of any shape."""
    array = _floats(value)
    if not np.isfinite(array).all() or not array.size:
        raise InputError(f"{name} is {str(value)[:60]}. Give finite numbers.")
    return array


def bounded(name: str, value: Any, least: float = 0.0, most: float = np.inf, *, above: bool = False) -> np.ndarray:
    """Finite numbers within bounds. With `above`, `least` itself is refused."""
    array = _floats(value)
    if not (np.isfinite(array) & ((array > least) if above else (array >= least)) & (array <= most)).all():
        lower = "" if least == -np.inf else f" {'above' if above else 'of at least'} {least:g}"
        upper = f" and at most {most:g}" if most < np.inf else ""
        raise InputError(f"{name} is {str(value)[:60]}. Give a finite number{lower}{upper}.")
    return array


def between(name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False) -> float:
    """One number between the bounds. It may equal one of them only if they are `closed`."""
    number = numbers(name, value)
    if number.ndim or not (low <= number <= high if closed else low < number < high):
        over, under = ("of at least", "at most") if closed else ("above", "below")
        bounds = f"{over} {low:g}" + (f" and {under} {high:g}" if high < np.inf else "")
        raise InputError(f"{name} is {str(value)[:60]}. Give one number {bounds}.")
    return float(number)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """One of the known words."""
    words = list(known)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"{name} is {value!r}. {suggest(str(value), words)}")
    return value


def by_table(options: Mapping[str, Any] | None, known: Mapping[str, Iterable[str]]) -> dict[str, dict[str, Any]]:
    """The options for reading each of the `known` tables, which list their keys."""
    keys = Keys(options, known, path="", source="options", problems=[])
    found = {name: keys.table(name, own).values for name, own in known.items()}
    if keys.problems:
        raise InputError(*keys.problems)
    return found


def _floats(value: Any) -> np.ndarray:
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
