"""The gate that every file named in a study passes: only ordinary files, on this computer or in a shared folder."""

import os
import re
import stat
import unicodedata
from pathlib import Path

from fem_diffusion import limits
from fem_diffusion.errors import InputError, suggest

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xyz", ".prn")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls")
LAYER_SUFFIXES = (".geojson", ".json", ".kml", ".gpx", ".shp", ".gpkg", ".zip", ".kmz", ".shz")
TIFF_SUFFIXES = (".tif", ".tiff", ".geotiff")
_REMOTE = re.compile(
    r"[a-z][a-z0-9+.-]+://|(https?|ftps?|s3|gs|az):|[\\/]+vsi[a-z0-9_]+[\\/?]|[\\/]{2}(\.[\\/]|[^\\/]*@)", re.IGNORECASE
)
"""Web addresses, GDAL's virtual paths, and Windows' devices and web folders. A shared folder's UNC path is a file's."""


def local_file(name: str | os.PathLike[str], folder: Path, *, max_bytes: int = limits.FILE_BYTES) -> Path:
    """The path of the file `name`, relative to `folder`, once it is known to be local, ordinary and not too large."""
    text = os.fspath(name)
    if not text.strip() or "\0" in text:
        raise InputError(f"{text!r} is not a file name. Give a path relative to the study file.")
    path = Path(folder) / text
    if _REMOTE.match(text.strip()) or Path(os.path.abspath(path)).as_posix().startswith("/vsi"):
        raise InputError(
            f"{text}: is a network address or a GDAL virtual path, which a study never opens. "
            "Save the file on this computer and give its path."
        )
    try:
        forward = text.replace("\\", "/")
        spellings = (Path(folder) / spelt for spelt in (text, forward, unicodedata.normalize("NFD", forward)))
        path = next((spelt for spelt in spellings if spelt.exists()), Path(folder) / forward)  # Windows; macOS
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such file. {_neighbours(path)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: could not be opened ({error}). Check the path.") from error
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device, pipe or socket"
        raise InputError(f"{path}: is {kind}, not an ordinary file. Give the path of a file.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: you have no permission to read it. Change its permissions, or use a copy.")
    limits.check(status.st_size, max_bytes, where=str(path), what="bytes", mend="Save only the part that you need.")
    return path


def _neighbours(path: Path) -> str:
    """The mend for a missing file: the files of its kind beside it."""
    try:
        names = sorted(entry for entry in os.listdir(path.parent) if not entry.startswith("."))
    except OSError:
        return f"The folder {path.parent} cannot be found either. Paths are relative to the study file."
    alike = [name for name in names if Path(name).suffix.lower() == path.suffix.lower() or Path(name).stem == path.stem]
    return suggest(path.name, alike[:1000]) if alike else "Paths are relative to the study file."
