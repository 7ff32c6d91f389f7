"""Checking the keys and the types of values in one table of a study file."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from fem_diffusion import limits
from fem_diffusion.errors import suggest


def is_number(value: object) -> bool:
    """Whether a value is a finite number. True and false are not."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


class Keys:
    """A table of a study file. A wrong key or value is added to `problems` and read as if it were absent."""

    def __init__(self, table: object, known: Iterable[str] | None, *, path: str, source: str, problems: list[str]):
        self.path = path
        self.source = source
        self.problems = problems
        if table is not None and not isinstance(table, Mapping):
            problems.append(f"{source}: '{path}' must be a table of keys, not {table!r:.60}. Write it as [{path}].")
        given = table if isinstance(table, Mapping) else {}
        self.values: dict[str, Any] = {str(key): value for key, value in given.items() if value is not None}
        if known is not None:
            choices = list(known)
            for key in [key for key in self.values if key not in choices]:
                problems.append(f"{source}: unknown key '{self.name(key)}'. {suggest(key, choices)}")
                del self.values[key]

    def name(self, key: str) -> str:
        """A key's full dotted name."""
        return f"{self.path}.{key}" if self.path else key

    def refuse(self, key: str, wanted: str) -> None:
        """Record that a key's value is not what is `wanted`."""
        self.problems.append(f"{self.source}: '{self.name(key)}' must be {wanted}, not {self.values.pop(key)!r:.60}.")

    def table(self, key: str, known: Iterable[str] | None) -> "Keys":
        """The table under a key, empty if absent. With `known` None, any keys are allowed."""
        return Keys(self.values.get(key), known, path=self.name(key), source=self.source, problems=self.problems)

    def text(self, key: str) -> str | None:
        """A string."""
        if key in self.values and not (isinstance(self.values[key], str) and self.values[key]):
            self.refuse(key, "text in quotes")
        return self.values.get(key)

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> Any:
        """One of a few words."""
        words = list(choices)
        if key in self.values and not (isinstance(self.values[key], str) and self.values[key] in words):
            self.refuse(key, " or ".join(f'"{word}"' for word in words))
        return self.values.get(key, default)

    def flag(self, key: str) -> bool | None:
        """True or false."""
        if key in self.values and not isinstance(self.values[key], bool):
            self.refuse(key, "true or false, without quotes")
        return self.values.get(key)

    def positive(self, key: str) -> float | None:
        """A number above 0."""
        if key in self.values and not (is_number(self.values[key]) and self.values[key] > 0):
            self.refuse(key, "a number above 0")
        return float(self.values[key]) if key in self.values else None

    def size(self, key: str, *, zero: bool = False, power: int = 1) -> float | None:
        """A length in metres, or with `power` 2 an area."""
        least = 0 if zero else 1e-3**power
        most = float(limits.SPAN // 4) ** power
        if key in self.values and not (is_number(self.values[key]) and least <= self.values[key] <= most):
            self.refuse(key, f"{'an area' if power == 2 else 'a number of metres'} from {least:g} to {most:,.0f}")
        return float(self.values[key]) if key in self.values else None

    def whole(self, key: str, low: int, high: int) -> int | None:
        """A whole number in a range."""
        value = self.values.get(key, low)
        if not (is_number(value) and low <= value <= high and value == int(value)):
            self.refuse(key, f"a whole number from {low:,} to {high:,}")
        return int(value) if key in self.values else None

    def label(self, key: str) -> str | None:
        """One name, which may be written as a whole number."""
        if key in self.values and (isinstance(self.values[key], list | tuple) or not str(self.values[key]).strip()):
            self.refuse(key, "one name in quotes")
        return next(iter(self.names(key) or []), None)

    def names(self, key: str) -> list[str] | None:
        """A name or a list of names. Whole numbers count as names."""
        if key not in self.values:
            return None
        value = self.values[key]
        items = list(value) if isinstance(value, list | tuple) else [value]
        if all(isinstance(item, str | Integral) and not isinstance(item, bool) for item in items):
            return [str(item) for item in items]
        self.refuse(key, "a name in quotes or a list of names")
        return None

    def row_numbers(self, key: str) -> list[int]:
        """A row's number, or a list of them."""
        names = self.names(key) or []
        if all(name.isascii() and name.isdigit() and len(name) < 10 for name in names):
            return [int(name) for name in names]
        self.refuse(key, "a list of row numbers")
        return []

    def numbers(self) -> dict[str, float]:
        """The whole table, which holds only numbers."""
        for key in [key for key, value in self.values.items() if not is_number(value)]:
            self.refuse(key, "a number")
        return {key: float(value) for key, value in self.values.items()}
