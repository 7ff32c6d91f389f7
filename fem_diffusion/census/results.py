"""What the census results add to the common result: one layout in HDF5."""

import os
from collections.abc import Iterable
from typing import Any

import h5py

from fem_diffusion.census import storage
from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable
from fem_diffusion.results.estimates import Estimates
from fem_diffusion.results.result import Result


class CensusResult(Result):
    """The base of every census result, which is a dataclass that `storage` can write."""

    _FILE_KIND = "census"

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the result to an HDF5 file, which `census.load_result` reads back.

        Args:
            path: The file. An earlier census result there is replaced.
            overwrite: Whether to replace a file that holds anything else.

        Example:
            >>> fd.census.RickerModel(rule="DI1", r=2.2).simulate().save("run.h5")
        """
        check_result_path(path)
        super().save(path, overwrite=overwrite)

    def _write_into(self, file: h5py.File) -> None:
        storage.write(file, "census", self)


def check_result_path(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, a path to which `save` could not write, or whose name promises a table or a picture."""
    check_writable(path)
    if os.fspath(path).lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".xls", ".json", ".toml", ".png", ".pdf")):
        raise InputError(f"{path}: a census result is saved as HDF5. End the name in .h5.")


def estimates_of(rows: Iterable[tuple[Any, ...]]) -> Estimates:
    """From rows of parameter, where, estimate, lower and upper."""
    return Estimates(dict(zip(("parameter", "where", "estimate", "lower", "upper"), row, strict=True)) for row in rows)


def notes_and_warnings(remarks: Iterable[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What the readers said, once each, as the notes and the warnings.

    The notes become plain text, which is always shown: a census has no `check` to list the lesser ones.
    """
    distinct = dict.fromkeys(remarks)
    notes = tuple(str(remark) for remark in distinct if not storage.is_warning(remark))
    return notes, tuple(filter(storage.is_warning, distinct))
