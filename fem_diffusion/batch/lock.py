"""One writer a file."""

import errno
import glob
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable

_ABANDONED = 60
"""Seconds after which a half-written copy cannot belong to a live run, even where locks do not work."""


def _acquire(handle: int) -> bool:
    """False if another holds the lock. A file system without locks gives way; `Store` then watches the file."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def _sweep(path: Path) -> None:
    """Remove the half-written copies that `files.atomic` leaves if it is killed in the middle of a save."""
    for copy in path.parent.glob(f".{glob.escape(path.stem)}.{'[0-9a-f]' * 8}.part{glob.escape(path.suffix)}"):
        with suppress(OSError):
            if time.time() - copy.stat().st_mtime > _ABANDONED:
                copy.unlink()


@contextmanager
def only_writer(path: str | os.PathLike[str]) -> Iterator[None]:
    """Hold a lock beside `path`. The system frees it if this process is killed, so none is ever stale."""
    check_writable(path)
    lock = Path(path).with_name(f".{Path(path).name}.lock")
    while True:
        try:
            handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"{path}: could not be written ({error.strerror}). Free some disk space or choose another path."
            ) from None
        if not _acquire(handle):
            os.close(handle)
            raise InputError(
                f"{path}: another run is writing this file. Wait for it to end, or give this run a file of its own."
            )
        with suppress(FileNotFoundError):  # its last holder may have removed it since it was opened
            if os.path.samestat(os.fstat(handle), lock.stat()):
                break
        os.close(handle)
    _sweep(Path(path))
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(handle)
