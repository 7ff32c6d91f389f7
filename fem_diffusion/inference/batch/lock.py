"""One writer a file."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable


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
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(handle)
