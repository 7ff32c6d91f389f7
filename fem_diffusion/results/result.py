"""The one type that every result is."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import h5py
import pandas as pd

from fem_diffusion import export, hdf5
from fem_diffusion.errors import InputError, kind_of
from fem_diffusion.files import atomic
from fem_diffusion.notes import shown, with_input_warnings
from fem_diffusion.outputs import check_output
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.layout import Part, Points, as_html, as_text
from fem_diffusion.text import levels, plain


class _Unless:
    """An attribute's value unless a result has its own. The class hides it, so a dataclass takes it for no default."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = make

    def __get__(self, result: object, owner: object = None) -> Any:
        if result is None:
            raise AttributeError("only a result itself has this attribute")
        return self._make()


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """A table's rows, with None for what is missing."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


class Result:
    """What every analysis returns. Printing it, or showing it in a notebook, gives its tables.

    Attributes:
        estimates: Rows of `parameter, where, estimate, lower, upper`; empty if nothing is estimated.
        draws: A table of replicates or posterior draws, or None.
        warnings: In words, each reason not to trust a number. Each is a string that also has a `kind`.
        notes: Every repair and assumption made in reading the input.
        time_unit: The name of one unit of time, such as "day"; None where there is none.
    """

    # A subclass gives any of these as a field, an attribute or a property. It lists `_KEYS` and writes `_parts`.
    # As a dataclass it needs `repr=False`.
    estimates: Any = _Unless(Estimates)
    draws: Any = _Unless(lambda: None)
    warnings: Any = _Unless(list)
    notes: Any = _Unless(list)
    time_unit: Any = _Unless(lambda: None)

    _KEYS: ClassVar[tuple[str, ...]] = ()
    """The attributes that its JSON holds, besides the warnings, notes and unit."""
    _FILE_KIND: ClassVar[str | None] = None
    """The kind of the HDF5 file that `_write_into` fills. Without one, it is saved as JSON or as a table."""
    _NOTES_TITLE: ClassVar[str] = "Notes on the input:"

    def _parts(self) -> Sequence[Part]:
        """The paragraphs and tables that show it. The notes and warnings follow them."""
        raise NotImplementedError

    def _extra(self) -> dict[str, Any]:
        """The keys of its JSON that are not plain attributes."""
        return {}

    def _write_into(self, file: h5py.File) -> None:
        raise NotImplementedError

    def _as_table(self) -> pd.DataFrame:
        """What a CSV file of it holds."""
        return pd.DataFrame(list(self.estimates))

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data.

        Returns:
            What its command prints with `--json`. `warning_kinds` gives the kind of each of the `warnings`.

        Example:
            >>> fit.to_dict()["time_unit"]
            'day'
        """
        own = {name: getattr(self, name) for name in self._KEYS} | self._extra()
        warnings = with_input_warnings(self.warnings, self.notes)
        return {
            **{name: records(value) if isinstance(value, pd.DataFrame) else value for name, value in own.items()},
            "warnings": warnings,
            "warning_kinds": [kind_of(warning) for warning in warnings],
            "notes": list(self.notes),
            "time_unit": self.time_unit,
        }

    def to_json(self) -> str:
        """The result as JSON.

        Returns:
            `to_dict` as text, with null for a number that is not finite.

        Example:
            >>> fit.to_json()[:9]
            '{"name": '
        """
        return json.dumps(plain(self.to_dict()))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result to one file, whole or not at all.

        A fit, a batch run or a census result is saved as HDF5, and opens again without its inputs. Any other is saved
        as JSON or as a table, by the name's ending: .json or .csv.

        Args:
            path: The file. An earlier result of the same kind there is replaced.
            overwrite: Whether to replace a file that holds anything else.

        Example:
            >>> fit.save("fit.h5")
        """
        if self._FILE_KIND is not None:
            check_output(path, self._FILE_KIND, overwrite=overwrite)
            with hdf5.create(path, self._FILE_KIND) as file:
                self._write_into(file)
        elif Path(path).suffix.lower() == ".json":
            text = self.to_json()
            check_output(path, "summary", overwrite=overwrite)
            with atomic(path) as temporary:
                temporary.write_text(text + "\n", "ascii")
        elif Path(path).suffix.lower() == ".csv":
            table = self._as_table()
            table = table.assign(where=table["where"].map(levels)) if "where" in table else table
            export.write_csv(path, table, overwrite=overwrite)
        else:
            raise InputError(f"{path}: is not a name for this result. End it in .json or .csv.")

    def _shown(self) -> list[Part]:
        warnings = with_input_warnings(self.warnings, self.notes)
        return [*self._parts(), Points(self._NOTES_TITLE, shown(self.notes)), Points("WARNINGS:", warnings)]

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return as_html(self._shown())
