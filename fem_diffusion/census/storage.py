"""A census result in HDF5: a dataclass, field by field.

Its fields may hold numbers, text, None, arrays, DataFrames, other dataclasses, and tuples, lists and dicts of these.
The file names each class by its public name, so modules may move.
"""

import dataclasses
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
import pandas as pd

from fem_diffusion import hdf5
from fem_diffusion.errors import Caution, InputError
from fem_diffusion.notes import Note


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[h5py.Group]:
    """The group that holds the result, for `read`."""
    with hdf5.read(path, "census") as file:
        try:
            yield file["census"]
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"{path}: holds a census result that this release does not know ({error}). Upgrade fem-diffusion."
            ) from None


def is_warning(remark: str) -> bool:
    """A reader's `Note` is a `Caution` too, but only some are warnings."""
    return remark.level == "warning" if isinstance(remark, Note) else isinstance(remark, Caution)


def write(parent: h5py.Group, name: str, value: Any) -> None:
    """Add a value to a group, under a name."""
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
        if any(map(is_warning, value)):
            parent[name].attrs["kinds"] = json.dumps([item.kind if is_warning(item) else None for item in value])
    else:
        kind, members = _members(value)
        group = parent.create_group(name, track_order=True)
        group.attrs["type"] = kind
        for key, member in members.items():
            write(group, key, member)


def _sequence(value: tuple[Any, ...] | list[Any]) -> str:
    return "tuple" if isinstance(value, tuple) else "list"


def _members(value: Any) -> tuple[str, dict[str, Any]]:
    """A container's type and its members. Users' names are stored as values, since HDF5 restricts its own."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return type(value).__name__, fields
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, position].to_numpy() for position in range(value.shape[1])]
        index = None if value.index.equals(pd.RangeIndex(len(value))) else value.index.to_numpy()
        return "table", {"keys": list(value), "values": columns, "index": index, "index_name": value.index.name}
    if isinstance(value, Mapping):
        return "dict", {"keys": list(value), "values": list(value.values())}
    if isinstance(value, tuple | list):
        return _sequence(value), {str(position): item for position, item in enumerate(value)}
    raise TypeError(f"A census result cannot hold a {type(value).__name__}.")


def read(node: h5py.Group | h5py.Dataset, classes: Sequence[type]) -> Any:
    """What `write` wrote. Of all that a file may name, only the `classes` are called."""
    kind = node.attrs["type"]
    if kind in ("number", "array"):
        return node[()].item() if kind == "number" else np.asarray(node[()])
    if kind.startswith("json"):
        value = json.loads(node[()])
        if "kinds" in node.attrs:
            kinds = json.loads(node.attrs["kinds"])
            value = [Caution(own, text) if own else text for own, text in zip(kinds, value, strict=True)]
        elif node.name.endswith("/warnings"):  # format 1 has no kinds
            value = [Caution("other", text) for text in value]
        return np.array(value, dtype=object) if kind == "json array" else tuple(value) if "tuple" in kind else value
    members = {key: read(member, classes) for key, member in node.items()}
    if kind in ("tuple", "list"):
        items = [members[str(position)] for position in range(len(members))]
        return tuple(items) if kind == "tuple" else items
    if kind in ("dict", "table"):
        pairs = dict(zip(members["keys"], members["values"], strict=True))
        if kind == "dict":
            return pairs
        return pd.DataFrame(pairs, index=members["index"]).rename_axis(members["index_name"])
    known = {each.__name__: each for each in classes}
    if kind not in known:
        raise TypeError(f"'{kind[:80]}' is not a census class")
    return known[kind](**members)
