"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_diffusion.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work, an output path that could not be written afterwards."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist. Create it, or choose another path.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: the folder {target.parent} is read-only. Choose another path.")


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once it is written, closed and synced."""
    check_writable(path)
    target = Path(path)
    temporary = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"{target}: could not be written ({error.strerror or error}). Any earlier version is untouched. "
            "Free some disk space or choose another path."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
