"""The gate that every file named in a study passes: only ordinary files, on this computer or a shared drive."""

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
_REMOTE = re.compile(r"[a-z][a-z0-9+.-]+://|(https?|ftps?|s3|gs|az):|[\\/]+vsi[a-z0-9_]+[\\/?]", re.IGNORECASE)
_SHARE = re.compile(r"//(\?/UNC/)?(?!\?/)[^/]", re.IGNORECASE)
"""A path on a Windows file server, with / for its backslashes."""
_NOT_A_DISK = re.compile(r"//\./|//\?/(?![a-z]:/|UNC/)|//(\?/UNC/)?[^/]*(@|/DavWWWRoot(/|$))", re.IGNORECASE)
"""What Windows spells like a file server, but is a device or a web server."""


def local_file(name: str | os.PathLike[str], folder: Path, *, max_bytes: int = limits.FILE_BYTES) -> Path:
    """The path of the file `name`, relative to `folder`, once it is known to be on a disk, ordinary and not too big."""
    text = os.fspath(name)
    if not text.strip() or "\0" in text:
        raise InputError(f"{text!r} is not a file name. Give a path relative to the study file.")
    forward = text.replace("\\", "/")
    whole = Path(os.path.abspath(Path(folder) / forward)).as_posix()
    if _REMOTE.match(text.strip()) or _NOT_A_DISK.match(forward.strip()) or _REMOTE.match(f"{whole}/"):
        raise InputError(
            f"{text}: is a network address, a device or a GDAL virtual path, which a study never opens. "
            "Save the file on this computer or on a shared drive, and give its path."
        )
    try:
        spellings = (Path(folder) / spelt for spelt in (text, forward, unicodedata.normalize("NFD", forward)))
        path = next((spelt for spelt in spellings if spelt.exists()), Path(folder) / forward)  # Windows; macOS
        if path.root == "//":  # outside Windows this is plain /, but GDAL would take the first folder for a host
            path = Path("/", *path.parts[1:])
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        if _SHARE.match(forward) and os.name != "nt":
            raise InputError(
                f"{text}: is a network address of a shared drive, which only Windows opens by that name. Connect "
                "the drive, and give the path that it has here (on a Mac, under /Volumes)."
            ) from None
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
