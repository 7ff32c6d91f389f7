"""Results files: HDF5, stamped with their kind and format version, and written atomically."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from fem_diffusion._version import __version__
from fem_diffusion.errors import InputError
from fem_diffusion.files import atomic
from fem_diffusion.outputs import refuse_empty

FORMAT = "fem-diffusion"
FORMAT_VERSION = 3
"""Each format only adds to those before it, so one reader serves all, and a file may hold groups of each."""


def is_hdf5(path: str | os.PathLike[str]) -> bool:
    return os.path.isfile(path) and bool(h5py.is_hdf5(path))


@contextmanager
def create(path: str | os.PathLike[str], kind: str) -> Iterator[h5py.File]:
    """A new results file. It is built in memory, since HDF5 does not survive a failed write, and then put in place."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, kind=kind, written_by=__version__)
        yield file
    with atomic(path) as temporary:
        temporary.write_bytes(image.getbuffer())


@contextmanager
def read(path: str | os.PathLike[str], holding: str) -> Iterator[h5py.File]:
    """Open a results file that has the group `holding`."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: there is no such file. Check the path.")
    refuse_empty(path)
    try:
        # Given a path, HDF5 would want a lock, which a network disk may lack and ArviZ may hold.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != FORMAT:
                raise InputError(f"{path}: was not written by fem-diffusion. Give a file saved with --out.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: has format version {file.attrs['format_version']}, from fem-diffusion "
                    f"{file.attrs['written_by']}, but this release reads up to {FORMAT_VERSION}. Upgrade fem-diffusion."
                )
            if holding not in file:
                raise InputError(f"{path}: is a {file.attrs['kind']} file with no {holding} in it. Give one that has.")
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(
            f"{path}: could not be read ({error.strerror}). Check its permissions, and that no program holds it."
        ) from None
    except (OSError, KeyError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path}: is not a results file, or is damaged ({error}). Give a file saved with --out."
        ) from None


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    """A dataset of ASCII JSON."""
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    group.create_dataset(name, data=text, compression="gzip", fletcher32=True)


def read_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][()].tobytes())
