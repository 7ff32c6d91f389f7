"""Numba's disk cache, made optional: a full disk or a damaged file costs a compilation, and not the result."""

import logging
from contextlib import suppress
from functools import cache
from typing import Any

from numba.core.caching import FunctionCache

log = logging.getLogger(__name__)


class OptionalCache(FunctionCache):
    """Numba tests a folder only with an empty file, and has no setting for what to do when a real one fails."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            self._forget()
            _warn_once(self.cache_path, error.strerror)

    def _forget(self) -> None:
        """Empty the index, which is written first and may name a file that holds something else."""
        with suppress(OSError):
            self.flush()


class _ReadyToLoad:
    """A target context that does not first get ready to compile."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def refresh(self) -> None:
        """It would import all of Numba's library and start its memory manager, in a tenth of a small fit's time."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)


class LeanCache(OptionalCache):
    """For kernels that make no array, and so need nothing of Numba's once they are compiled."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return super().load_overload(sig, _ReadyToLoad(target_context))


@cache
def _warn_once(folder: str, cause: str) -> None:
    log.warning(
        "The compiled kernels could not be kept in %s (%s), so each run compiles them again. Free some space there, "
        "or set NUMBA_CACHE_DIR to another folder.",
        folder,
        cause,
    )
