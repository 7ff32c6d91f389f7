"""Many studies at once, and the files that batch runs leave."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Unpack

from fem_diffusion import hdf5
from fem_diffusion.api.fit import Fit, Running
from fem_diffusion.api.saved_runs import load_run
from fem_diffusion.api.study import Study
from fem_diffusion.batch import Batch, BatchOptions, merge_files
from fem_diffusion.batch.store import Job, SameInputs, read_batch
from fem_diffusion.diagnose.suggestions import Suggestions
from fem_diffusion.errors import InputError, warn
from fem_diffusion.hdf5 import read_json
from fem_diffusion.inference.batch_job import SAME_FIT, stored_inputs
from fem_diffusion.inference.fit_many import Entry, fit_entries
from fem_diffusion.inference.results.chains import write_chains
from fem_diffusion.inference.results.comparison import Comparison, StudyFits
from fem_diffusion.inference.results.intervals import Intervals, Posterior
from fem_diffusion.results.rounding import same_within_rounding

Path = str | os.PathLike[str]
Results = Intervals | Comparison | StudyFits | Suggestions
KINDS = ("bootstrap", "profile", "posterior", "comparison", "many-studies")


def _entry(label: str, source: Study | Path, model: str | None) -> Entry:
    if not isinstance(source, Study | str | os.PathLike):
        raise InputError(f"The study '{label}' is a {type(source).__name__}. Give a Study, or a study file's path.")
    study = source if isinstance(source, Study) else Study.load(source)
    name = study._evaluator.source(model).design.name
    return Entry(label, study._data, name, study._evaluator.mesh if study._data.numerics.file else None)


def fit_many(
    studies: Iterable[Study | Path] | Mapping[str, Study | Path],
    model: str | None = None,
    *,
    starts: int | None = None,
    seed: int = 0,
    **running: Unpack[Running],
) -> StudyFits:
    """Fit one model to each of several studies. All are read and checked before any is fitted.

    Args:
        studies: Studies or their files' paths, as a list or by name.
        model: The name of a model that each study has; by default each one's first.
        starts: How many starting points to try: by default one, or several for classes. All but the first are
            random.
        seed: The seed of the random numbers. The same seed gives the same result.
        workers: How many local processes to use; by default one a core, if that pays.
        scheduler: A Dask client, or a Dask scheduler's address, to run on instead.
        shard: "I/N" runs only part I of N, for a job array. `fd.merge` joins the parts.
        out: An HDF5 file that results go to as they finish. The same call again resumes or extends it.

    Returns:
        `StudyFits`.

    Example:
        >>> list(fd.fit_many({"north": study}, workers=1).fits)
        ['north']
    """
    options = BatchOptions(**running)
    entries = []
    problems: list[str] = []
    if isinstance(studies, Mapping):
        named = [(str(label), source) for label, source in studies.items()]
    else:
        sources = [studies] if isinstance(studies, Study | str | os.PathLike) else list(studies)
        named = [(str(i + 1 if isinstance(source, Study) else source), source) for i, source in enumerate(sources)]
    for label, source in dict(named).items():
        try:
            entries.append(_entry(label, source, model))
        except InputError as error:
            problems += error.problems
    if problems or not entries:
        raise InputError(*problems or ["There are no studies to fit. Give at least one."])
    found = StudyFits(fit_entries(entries, "many-studies", starts=starts, seed=seed, options=options), Fit)
    warn(found.warnings)
    return found


def load_results(path: Path) -> Results:
    """Open what a bootstrap, `profile`, `sample`, `compare`, `suggest` or `fit_many` saved, finished or not.

    Args:
        path: The HDF5 file.

    Returns:
        The result that the call itself gives.

    Example:
        >>> bootstrap.save("saved.h5")
        >>> fd.load_results("saved.h5").replicates == bootstrap.replicates
        True
    """
    return load_run(path, Fit)


def _origin(file: Any) -> tuple[Any, float]:
    """What shards must share besides their job: the settings or list of models, and the fit's log-likelihood."""
    settings = read_json(file, "settings") if "settings" in file else None
    return settings, read_json(file["fit"], "summary")["loglik"] if "fit" in file else 0.0


def _check_origins(paths: list[Path]) -> tuple[Job, SameInputs]:
    """Refuse shards of one job that come from different fits. Returns the first's job, and the test of its inputs."""
    with hdf5.read(paths[0], "batch") as file:
        job = read_batch(file)[0]
        inputs = stored_inputs(file)
        settings, loglik = _origin(file)

    def same_inputs(file: Any) -> bool:
        return inputs is not None and same_within_rounding(stored_inputs(file), inputs)

    for path in paths[1:]:
        with hdf5.read(path, "batch") as file:
            if read_batch(file)[0].identity != job.identity and not same_inputs(file):
                continue  # another job, which the merge itself refuses
            its_settings, its_loglik = _origin(file)
        if not same_within_rounding(its_settings, settings) or abs(its_loglik - loglik) > SAME_FIT:
            raise InputError(
                f"{path}: was made from another fit, or another list of models or studies, than {paths[0]}. Merge only "
                "the shards of one run."
            )
    return job, same_inputs


def merge(shards: Iterable[Path], out: Path) -> Results | None:
    """Join the files of a job array.

    Args:
        shards: The files that were written with `shard`.
        out: The merged file, which may already hold some of them.

    Returns:
        What `load_results` would; or None for a kind of run whose own command must read the file.

    Example:
        >>> part = fit.bootstrap(2, shard="1/2", out="part.h5", workers=1)
        >>> fd.merge(["part.h5"], "whole.h5").replicates
        1
    """
    paths: list[Path] = [shards] if isinstance(shards, str | os.PathLike) else list(shards)
    if not paths:
        raise InputError("There are no files to merge. Name the shards' files.")
    job, same_inputs = _check_origins([*paths, out] if hdf5.is_hdf5(out) else paths)
    kind, outcomes = merge_files(paths, out, same_inputs)
    if kind not in KINDS:
        return None
    found = load_results(out)
    if isinstance(found, Posterior):
        with Batch(kind=kind, identity=job.identity, seed=job.seed, options=BatchOptions(out=out)) as batch:
            batch.conclude(partial(write_chains, design=found._result.design, outcomes=outcomes))
    warn(found.warnings)
    return found
