"""Checks of the numbers and words that the dispersal methods take."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError, suggest


def numbers(name: str, value: Any) -> np.ndarray:
    """Finite numbers as an array of any shape."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or not array.size:
        raise InputError(f"{name} is {str(value)[:60]}. Give finite numbers.")
    return array


def between(name: str, value: Any, low: float, high: float = np.inf) -> float:
    """One number, strictly between the bounds."""
    number = numbers(name, value)
    if number.ndim or not low < number < high:
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
        raise InputError(f"{name} is {str(value)[:60]}. Give one number {bounds}.")
    return float(number)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """One of the known words."""
    words = list(known)
    if not isinstance(value, str) or value not in words:
        raise InputError(f"{name} is {value!r}. {suggest(str(value), words)}")
    return value
