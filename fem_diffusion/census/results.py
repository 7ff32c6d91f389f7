"""Saving and loading census results: any dataclass of this package, field by field, in one HDF5 layout."""

import dataclasses
import json
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import pandas as pd

from fem_diffusion import census, hdf5
from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable


class CensusResult:
    """The base of every census result, which is a dataclass.

    Its fields may hold numbers, text, None, arrays, DataFrames, the other public dataclasses of `census`, and tuples,
    lists and dicts of these. The file names each class by its public name, so modules may move.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an HDF5 file, which `load_result` reads back."""
        check_result_path(path)
        with hdf5.create(path, "census") as file:
            self._write_into(file)

    def _write_into(self, file: h5py.File) -> None:
        _write(file, "census", self)


def check_result_path(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, a path to which `save` could not write, or whose name promises a table or a picture."""
    check_writable(path)
    if os.fspath(path).lower().endswith((".csv", ".tsv", ".txt", ".xlsx", ".xls", ".json", ".toml", ".png", ".pdf")):
        raise InputError(f"{path}: a census result is saved as HDF5. End the name in .h5.")


def load_result(path: str | os.PathLike[str]) -> Any:
    """The census result that `save` or `--out` wrote."""
    with hdf5.read(path, "census") as file:
        try:
            return _read(file["census"])
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: holds a census result that this release does not know ({error}). Upgrade fem-diffusion."
            ) from None


def _write(parent: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool):
        parent.create_dataset(name, data=json.dumps(value)).attrs["type"] = "json"
    elif isinstance(value, int) and abs(value) >= 2**63:  # such as a seed drawn from the system
        parent.create_dataset(name, data=str(value)).attrs["type"] = "json"
    elif isinstance(value, int | float | complex):
        parent.create_dataset(name, data=value).attrs["type"] = "number"
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        parent.create_dataset(name, data=value).attrs["type"] = "array"
    elif isinstance(value, np.ndarray):
        text = json.dumps(value.tolist(), default=lambda item: item.tolist() if hasattr(item, "tolist") else None)
        parent.create_dataset(name, data=text).attrs["type"] = "json array"
    elif isinstance(value, tuple | list) and all(isinstance(item, str) for item in value):
        parent.create_dataset(name, data=json.dumps(value)).attrs["type"] = f"json {_sequence(value)}"
    else:
        kind, members = _members(value)
        group = parent.create_group(name, track_order=True)
        group.attrs["type"] = kind
        for key, member in members.items():
            _write(group, key, member)


def _sequence(value: tuple[Any, ...] | list[Any]) -> str:
    return "tuple" if isinstance(value, tuple) else "list"


def _members(value: Any) -> tuple[str, dict[str, Any]]:
    """A container's type and its members. Users' names are stored as values, since HDF5 restricts its own."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return _census_class(type(value).__name__).__name__, fields
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, position].to_numpy() for position in range(value.shape[1])]
        index = None if value.index.equals(pd.RangeIndex(len(value))) else value.index.to_numpy()
        return "table", {"keys": list(value), "values": columns, "index": index, "index_name": value.index.name}
    if isinstance(value, Mapping):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, tuple | list):
        return _sequence(value), {str(position): item for position, item in enumerate(value)}
    raise TypeError(f"A census result cannot hold a {type(value).__name__}.")


def _read(node: h5py.Group | h5py.Dataset) -> Any:
    kind = node.attrs["type"]
    if kind in ("number", "array"):
        return node[()].item() if kind == "number" else np.asarray(node[()])
    if kind.startswith("json"):
        value = json.loads(node[()])
        return np.array(value, dtype=object) if kind == "json array" else tuple(value) if "tuple" in kind else value
    members = {key: _read(member) for key, member in node.items()}
    if kind in ("tuple", "list"):
        items = [members[str(position)] for position in range(len(members))]
        return tuple(items) if kind == "tuple" else items
    if kind in ("dict", "table"):
        pairs = dict(zip(members["keys"], members["values"], strict=True))
        if kind == "dict":
            return pairs
        return pd.DataFrame(pairs, index=members["index"]).rename_axis(members["index_name"])
    return _census_class(kind)(**members)


def _census_class(name: str) -> Any:
    """The public dataclass of that name. Nothing else that a file may name is imported or called."""
    found = getattr(census, name) if name in census.__all__ else None
    if not (isinstance(found, type) and dataclasses.is_dataclass(found)):
        raise TypeError(f"'{name[:80]}' is not among the classes in census.__all__")
    return found
