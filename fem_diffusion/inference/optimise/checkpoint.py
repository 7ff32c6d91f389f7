"""The best values of a fit under way, kept beside its output so that the same command can go on from them.

The file is a few lines of JSON under another name than the fit's, so nothing can take it for a finished fit.
"""

import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fem_diffusion.errors import InputError
from fem_diffusion.files import FileInUse, atomic, beside, discard, shortened
from fem_diffusion.inference.objective.interface import Objective, Point, Wrapper

log = logging.getLogger(__name__)

_EVERY = 0.25
"""Seconds between saves, or 20 times the length of a save if that is more."""
_KEY = "unfinished"
_WORDS = "These are not estimates. Repeat the command to go on from them."


@dataclass(eq=False)
class Unfinished:
    """The file of one fit. Workers that try other starts have copies, and each replaces only lower values."""

    path: Path
    identity: str = ""
    """Of the study and the model."""
    start: np.ndarray | None = None
    """What an earlier run of the same fit had kept."""
    _best: float = -np.inf
    _unsaved: np.ndarray | None = field(default=None, repr=False)
    _due: float = 0.0

    def _read(self) -> dict[str, Any] | None:
        """The file's contents: empty if there is none, and None if it is not one of ours."""
        try:
            kept = json.loads(self.path.read_bytes())
            theta = np.array(kept["theta"], float)
            loglik = float(kept["loglik"])
            if kept[_KEY] and theta.ndim == 1 and np.isfinite([loglik, *theta]).all():
                return {"identity": kept["identity"], "theta": theta, "loglik": loglik}
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError, KeyError, RecursionError):
            pass
        return None

    def begin(self, identity: str, size: int) -> None:
        """Take up what is kept of the fit of this study and model, with so many coefficients."""
        kept = self._read()
        self.identity = identity
        if kept is None:
            log.warning("%s: is not an unfinished fit. It is untouched, so an interrupted fit is not kept.", self.path)
        elif kept and kept["identity"] == identity and len(kept["theta"]) == size:
            self.start = kept["theta"]
            log.warning("Going on from the values in %s, at the log-likelihood %.2f.", self.path, kept["loglik"])
        elif kept:
            log.warning("%s: was kept for other data or another model, so this fit starts afresh.", self.path)

    def watching(self, objective: Objective) -> Objective:
        """The objective, which now also keeps the best point that it is asked about."""
        return _Watched(objective, self)

    def offer(self, theta: np.ndarray, loglik: float) -> None:
        """Keep a point if it is the best so far."""
        if self._best < loglik < np.inf:
            self._best = loglik
            self._unsaved = theta
        if time.time() >= self._due:
            self.save()

    def save(self) -> None:
        theta = self._unsaved
        self._unsaved = None
        begun = time.time()
        if theta is None or (kept := self._read()) is None:
            return
        if kept.get("identity") != self.identity or kept["loglik"] < self._best:
            contents = {_KEY: _WORDS, "loglik": self._best, "theta": theta.tolist(), "identity": self.identity}
            try:
                with atomic(self.path) as temporary:
                    temporary.write_text(json.dumps(contents, indent=1), encoding="utf-8")
            except FileInUse as held:  # a later save will do
                discard(held.kept)
            except InputError as error:  # the fit itself matters more
                log.debug("%s", error)
        self._due = time.time() + max(_EVERY, 20 * (time.time() - begun))

    def finish(self) -> None:
        """Remove the file, once the fit is safely saved."""
        if self._read():
            discard(self.path)


@dataclass(frozen=True, eq=False)
class _Watched(Wrapper):
    file: Unfinished

    def __call__(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = False) -> Point:
        point = self.inner(theta, weights, gradient=gradient)
        self.file.offer(theta, point.loglik)
        return point

    def cheaper(self) -> Objective | None:
        return self.inner.cheaper()

    def smooth_near(self, theta: np.ndarray) -> Objective:
        smooth = self.inner.smooth_near(theta)
        return self if smooth is self.inner else smooth


current: ContextVar[Unfinished | None] = ContextVar("unfinished", default=None)


@contextmanager
def keeping(out: str | os.PathLike[str]) -> Iterator[Unfinished]:
    """Have a fit within the block keep its best values beside `out`, and start from any that are there."""
    kept = Unfinished(beside(Path(out), f"{shortened(Path(out).name)}.unfinished"))
    token = current.set(kept)
    try:
        yield kept
    except KeyboardInterrupt:
        kept.save()
        if kept._read():
            log.warning("The best values so far are kept in %s. The same command goes on from them.", kept.path)
        raise
    finally:
        current.reset(token)
