"""One writer a file."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_diffusion.errors import InputError
from fem_diffusion.files import beside, check_writable, discard, half_written, shortened

_ABANDONED = 60
"""Seconds after which a half-written copy cannot belong to a live run, even where locks do not work."""
_ATTEMPTS = 10
"""Tries at taking a lock that others keep removing. Some network disks never confirm that a file is the same."""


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
    """Remove the half-written copies that a killed run has left."""
    for copy in half_written(path):
        with suppress(OSError):
            if time.time() - copy.stat().st_mtime > _ABANDONED:
                copy.unlink()


def _take(lock: Path, path: str | os.PathLike[str]) -> int:
    """The open and locked file `lock`, which guards `path`."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            handle = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if isinstance(error, PermissionError) and attempts_left:  # on Windows, while its last holder removes it
                time.sleep(0.05)
                continue
            raise InputError(
                f"{path}: could not be written ({error.strerror}). Free some disk space or choose another path."
            ) from None
        if not _acquire(handle):
            os.close(handle)
            raise InputError(
                f"{path}: another run is writing this file. Wait for it to end, or give this run a file of its own."
            )
        if _is_still(handle, lock) or not attempts_left:
            break
        os.close(handle)
    return handle


def _is_still(handle: int, lock: Path) -> bool:
    """False if the lock's last holder has removed it since it was opened."""
    try:
        return os.path.samestat(os.fstat(handle), lock.stat())
    except FileNotFoundError:
        return False


@contextmanager
def only_writer(path: str | os.PathLike[str]) -> Iterator[None]:
    """Hold a lock beside `path`. The system frees it if this process is killed, so none is ever stale."""
    check_writable(path)
    target = Path(path)
    lock = beside(target, f".{shortened(target.name)}.lock")
    handle = _take(lock, path)
    try:
        _sweep(target)
        yield
    finally:
        if sys.platform == "win32":  # an open file cannot be removed there, so neither can the next holder's
            os.close(handle)
            discard(lock)
        else:
            discard(lock)
            os.close(handle)
