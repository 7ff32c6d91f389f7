"""The fit that a batch starts from: one in hand, one in the file being resumed, or one yet to be made."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fem_diffusion.batch import Batch, BatchOptions, digest
from fem_diffusion.errors import InputError
from fem_diffusion.hdf5 import read_json, write_json
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.storage import read_fit, write_fit
from fem_diffusion.results.packing import fingerprint, likelihood_inputs
from fem_diffusion.results.rounding import same_within_rounding
from fem_diffusion.study.data import Model, StudyData
from fem_diffusion.study.design import Design

SAME_FIT = 0.02
"""Two fits of one model whose log-likelihoods differ by more than this are not the same."""


@dataclass(frozen=True, eq=False)
class Source:
    design: Design
    fit: FitResult | Callable[[], FitResult]

    @classmethod
    def of(cls, fit: FitResult) -> "Source":
        if fit.part is not None:
            raise InputError(
                f"This is the part {fit.part} of a joint fit, and its estimates rest on all the parts. Run this on the "
                "joint fit, whose draws then serve each part."
            )
        return cls(fit.design, fit)


def identity(data: StudyData, model: Model) -> str:
    """The same for a study as for its copy in a saved fit, which names no mesh file."""
    return fingerprint(replace(data, numerics=replace(data.numerics, file=None)), model)


def job_identity(data: StudyData, model: Model, settings: Any) -> str:
    """What a run must share with the file that it resumes, besides its kind and seed."""
    return digest(identity(data, model), settings)


def _job_inputs(data: StudyData, model: Model, settings: Any) -> list[Any]:
    """What `job_identity` is a digest of."""
    return [likelihood_inputs(replace(data, numerics=replace(data.numerics, file=None)), model), settings]


def stored_inputs(file: Any) -> list[Any] | None:
    """The inputs of the job in an open file, or None if it keeps only their digest."""
    if "fit" not in file:
        return read_json(file, "inputs") if "inputs" in file else None
    fit = read_fit(file)
    return _job_inputs(fit.data, fit.model, read_json(file, "settings") if "settings" in file else {})


def holds_job(file: Any, data: StudyData, model: Model, settings: Any) -> bool:
    """Whether an open file was made from these inputs, but for rounding."""
    return same_within_rounding(stored_inputs(file), _job_inputs(data, model, settings))


def holds_fit(file: Any, fit: FitResult) -> bool:
    """Whether an open file holds a job with no settings that started from this fit, as any machine would find it."""
    return holds_job(file, fit.data, fit.model, {}) and abs(read_fit(file).loglik - fit.loglik) <= SAME_FIT


def _describe(file: Any, fit: FitResult, settings: dict[str, Any]) -> None:
    write_fit(file, fit)
    write_json(file, "settings", settings)


@contextmanager
def batch_from(
    source: Source, kind: str, settings: dict[str, Any], seed: int, options: BatchOptions
) -> Iterator[tuple[Batch, FitResult]]:
    """A batch whose file holds the fit and the `settings`, and that fit."""
    design = source.design
    if not design.size:
        raise InputError(f"The model '{design.name}' fixes every parameter, so nothing is uncertain. Free one.")
    key = job_identity(design.data, design.model, settings)
    same_inputs = partial(holds_job, data=design.data, model=design.model, settings=settings)
    with Batch(kind=kind, identity=key, seed=seed, options=options, same_inputs=same_inputs) as batch:
        header = batch.header()
        if header is None:
            fit = source.fit() if callable(source.fit) else source.fit
            batch.describe(partial(_describe, fit=fit, settings=settings))
        else:
            with header:
                fit = read_fit(header)
            # A mesh file is known only by its name, so a fit on one is made again and compared.
            own = source.fit() if callable(source.fit) and design.data.numerics.file else source.fit
            if not callable(own) and abs(own.loglik - fit.loglik) > SAME_FIT:
                raise InputError(
                    f"{options.out}: was made from another fit of this model, with the log-likelihood {fit.loglik:.2f} "
                    f"and not {own.loglik:.2f}. It is untouched. Choose another file name, or delete it."
                )
        yield batch, fit
