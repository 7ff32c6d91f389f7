"""How every kernel is compiled and cached."""

import hashlib
import logging
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event

from fem_diffusion.kernels.cache import LeanCache, OptionalCache

log = logging.getLogger(__name__)


@cache
def target_features() -> str:
    """The CPU features that Numba compiles for, as LLVM lists them."""
    chosen = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return str(binding.get_host_cpu_features().flatten() if chosen is None else chosen)


@cache
def _source(module: str) -> bytes:
    """That of a file of kernels, and of all those that it imports."""
    own = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from fem_diffusion\.kernels\.(\w+) import", own, re.MULTILINE)
    return own + b"".join(_source(name.decode()) for name in imported)


@cache
def _stamp(module: str) -> str:
    """A digest of all that a file's kernels are made from, and of the target CPU.

    Numba watches only a kernel's own file, and cluster nodes with different CPUs would race on one cache index.
    """
    target = (numba.config.CPU_NAME, target_features())  # type: ignore[attr-defined]
    return hashlib.sha256(_source(module) + repr(target).encode()).hexdigest()[:10]


def _compile(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    function.__qualname__ += f"_{_stamp(function.__module__.rpartition('.')[2])}"
    njit: Any = numba.njit  # its annotations list only some of its options
    compiled = njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):  # no folder is writable
        # This is what `cache=True` does, but with a cache that may fail.
        compiled._cache = OptionalCache(function) if options.get("_nrt", True) else LeanCache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a serial kernel that releases the GIL, cached on disk wherever a folder is writable."""
    return _compile(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that makes no array. It needs no counts of references, which take much of the time to compile."""
    return _compile(function, _nrt=False)


def inner_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A lean kernel that only other kernels call. Python cannot: it would crash."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


class _Announcer(event.Listener):
    """Says once that compiling has begun."""

    def __init__(self) -> None:
        self._said = threading.Lock()

    def on_start(self, started: event.Event) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith("fem_diffusion")
        if ours and self._said.acquire(blocking=False):
            log.warning("Compiling the numerical kernels for this machine. This takes under a minute, once.")

    def on_end(self, ended: event.Event) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _Announcer())
