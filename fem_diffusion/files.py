"""Writing files so that a crash leaves the old content or the new, never a part."""

import errno
import glob
import ntpath
import os
import re
import secrets
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_diffusion.errors import InputError

PATIENCE = 3.0
"""Seconds to wait for a file that another program holds. A virus scanner lets go within that; Excel never does."""
_NAME_BYTES = 255
"""The longest file name on Windows and macOS, in characters, and on Linux, in bytes."""
_PART_BYTES = 100
"""The most of an output's stem, or of its suffix, that the name of a file beside it repeats."""
_WINDOWS_PATH = 260
"""Windows refuses a path of this length or more, unless it is in the extended form."""
_NOT_ON_WINDOWS = re.compile(r'[<>:"|?*\x00-\x1f]|[. ]$|^(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\.|$)', re.IGNORECASE)


class FileInUse(InputError):
    """An output could not be replaced. What was to go into it is whole, in the file `kept`."""

    kept: Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, an output path that could not be written afterwards."""
    target = Path(path)
    try:
        mode = target.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        mode = stat.S_IFREG
    except (OSError, ValueError) as error:
        _check_name(target)
        if getattr(error, "errno", None) == errno.ENAMETOOLONG:
            raise InputError(f"{target}: the name is too long for this disk. Choose a shorter one.") from None
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{target}: cannot be written ({cause}). Choose another path.") from None
    if stat.S_ISDIR(mode):
        raise InputError(f"{target}: is a folder. Give a file name.")
    _check_name(target)
    if not stat.S_ISREG(mode):
        raise InputError(f"{target}: is a device, pipe or socket. Give the name of an ordinary file.")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist. Create it, or choose another path.")
    trial = _temporary(target)  # on Windows, `os.access` calls every folder writable
    try:
        trial.touch(exist_ok=False)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise InputError(f"{target}: the folder {target.parent} is read-only. Choose another path.") from None
        raise _not_written(target, error) from None
    discard(trial)


def _check_name(target: Path) -> None:
    if len(target.name) > _NAME_BYTES:
        raise InputError(
            f"{target}: the name is too long, at {len(target.name)} characters. Choose one of at most {_NAME_BYTES}."
        )
    if sys.platform == "win32" and (found := _NOT_ON_WINDOWS.search(target.name)):
        raise InputError(f"{target}: Windows allows no file name with {found[0]!r} there. Choose another name.")


def _not_written(target: Path, error: OSError) -> InputError:
    return InputError(
        f"{target}: could not be written ({error.strerror or error}). Any earlier version is untouched. "
        "Free some disk space or choose another path."
    )


def shortened(part: str) -> str:
    """A part of a file's name that leaves room for more. Long parts that differ stay different."""
    whole = os.fsencode(part)
    return part if len(whole) <= _PART_BYTES else f"{part[:16]}-{zlib.crc32(whole):08x}"


def beside(target: Path, name: str) -> Path:
    """The path of a file of ours in the folder of `target`, usable even where it is the longer of the two."""
    path = target.with_name(name)
    if sys.platform == "win32" and len(whole := os.path.abspath(path)) >= _WINDOWS_PATH:
        return Path(extended(whole))
    return path


def extended(path: str) -> str:
    """An absolute Windows path, in the form that has no limit on its length."""
    if path.startswith("\\\\?\\"):
        return path
    on_a_share = ntpath.splitdrive(path)[0].startswith("\\\\")
    return f"\\\\?\\UNC{path[1:]}" if on_a_share else f"\\\\?\\{path}"


def _temporary(target: Path) -> Path:
    return beside(target, f".{shortened(target.stem)}.{secrets.token_hex(4)}.part{shortened(target.suffix)}")


def half_written(target: Path) -> Iterator[Path]:
    """The temporary files of `target`, which `atomic` leaves if it is killed in the middle of a save."""
    stem = glob.escape(shortened(target.stem))
    suffix = glob.escape(shortened(target.suffix))
    return target.parent.glob(f".{stem}.{'[0-9a-f]' * 8}.part{suffix}")


def discard(path: Path) -> None:
    """Remove a file of ours. If another program holds it, leaving it is better than failing."""
    with suppress(OSError):
        path.unlink()


def _patiently(action: Callable[[], None]) -> None:
    """Try for a while. On Windows, a file that any program has open can be neither replaced nor renamed."""
    pause = 0.01
    waited = 0.0
    while waited < PATIENCE:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
        waited += pause
        pause = min(2 * pause, 0.25)
    return action()


def _sync(path: Path) -> None:
    with open(path, "rb+") as written:
        os.fsync(written.fileno())


def _in_use(target: Path, temporary: Path) -> FileInUse:
    """Give the finished temporary file a name that shows, and say where it is."""
    kept = beside(target, f"{shortened(target.stem)}-new-{secrets.token_hex(4)}{shortened(target.suffix)}")
    try:
        os.rename(temporary, kept)
    except OSError:
        kept = temporary
    error = FileInUse(
        f"{target}: could not be replaced, since another program has it open or it is read-only. It is untouched, "
        f"and the new results are beside it in {kept.name}. Close the other program, and rename that file."
    )
    error.kept = kept
    return error


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once it is written, closed and synced.

    If another program holds `path` for too long, the new file is kept beside it, and `FileInUse` says where.
    """
    check_writable(path)
    target = Path(path)
    temporary = _temporary(target)
    try:
        yield temporary
        try:
            _patiently(lambda: _sync(temporary))
            _patiently(lambda: os.replace(temporary, beside(target, target.name)))
        except PermissionError as error:
            raise _in_use(target, temporary) from error
    except FileInUse:
        raise
    except OSError as error:
        discard(temporary)
        raise _not_written(target, error) from error
    except BaseException:
        discard(temporary)
        raise
