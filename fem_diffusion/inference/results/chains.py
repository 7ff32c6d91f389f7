"""Finished chains: their summaries, their diagnostics, and ArviZ's layout for them."""

import re
from typing import Any

import h5py
import numpy as np

from fem_diffusion.batch import Outcomes
from fem_diffusion.errors import Caution, listing
from fem_diffusion.inference.results import quantities
from fem_diffusion.inference.results.fit_result import FitResult
from fem_diffusion.inference.results.quantities import Quantity
from fem_diffusion.study.design import Design
from fem_diffusion.text import levels

STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
}
"""ArviZ's names for the sampler's statistics, and nutpie's."""
RHAT = 1.01
ESS = 400
_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def variables(design: Design, thetas: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Each quantity's (chains, draws) on the natural scale; and the labels of a third axis, for those that have one."""
    grouped: dict[str, list[Quantity]] = {}
    for quantity in quantities.parameters(design) + quantities.derived(design):
        grouped.setdefault(re.sub(r"[*)]", "", quantity.parameter).replace("(", "_"), []).append(quantity)
    values = {}
    labels = {}
    for name, members in grouped.items():
        values[name] = np.stack([member.natural(member.link(thetas)) for member in members], axis=-1)
        if members[0].where or len(members) > 1:
            labels[name] = [levels(member.where) or "typical" for member in members]
        else:
            values[name] = values[name][..., 0]
    return values, labels


def _write_group(group: h5py.Group, arrays: dict[str, np.ndarray], labels: dict[str, list[str]]) -> None:
    for axis, size in zip(("chain", "draw"), next(iter(arrays.values())).shape, strict=False):
        group.create_dataset(axis, data=np.arange(size)).make_scale(axis)
    for name, array in arrays.items():
        axes = ["chain", "draw"]
        if name in labels:
            axes.append(f"{name}_level")
            group.create_dataset(axes[-1], data=labels[name], dtype=h5py.string_dtype()).make_scale(axes[-1])
        dataset = group.create_dataset(name, data=array.astype(np.int8) if array.dtype == bool else array)
        if array.dtype == bool:
            dataset.attrs["dtype"] = "bool"  # netCDF has no such type, and this is how xarray marks it
        for dimension, axis in zip(dataset.dims, axes, strict=True):
            dimension.attach_scale(group[axis])


def _name_axes(file: h5py.File) -> None:
    """Give the file's other arrays netCDF dimensions, without which ArviZ cannot open it."""
    groups = [file, *(item for item in file.values() if isinstance(item, h5py.Group))]
    for dataset in [item for group in groups for item in group.values() if isinstance(item, h5py.Dataset)]:
        if "DIMENSION_LIST" in dataset.attrs:
            del dataset.attrs["DIMENSION_LIST"]
        for axis, size in enumerate(dataset.shape):
            if (name := f"axis{axis}_{size}") not in file:
                file.create_dataset(name, (size,), "f4").make_scale(f"{_DIMENSION}{size:10}")
            dataset.dims[axis].attach_scale(file[name])


def write_chains(file: h5py.File, design: Design, outcomes: Outcomes) -> None:
    """Add the groups `posterior` and `sample_stats`, and make the file valid netCDF."""
    _name_axes(file)
    thetas = outcomes.stack("theta")
    values, labels = variables(design, thetas)
    labels["theta"] = [str(i) for i in range(design.size)]
    _write_group(file.create_group("posterior"), values | {"theta": thetas}, labels)
    _write_group(file.create_group("sample_stats"), {name: outcomes.stack(name) for name in STATS}, {})


def posterior_row(arviz: Any, quantity: Quantity, thetas: np.ndarray) -> dict[str, Any]:
    """The median and the central 95% interval, with the rank-normalised R-hat and effective sizes."""
    links = quantity.link(thetas)
    return quantity.row(*np.quantile(links, [0.5, 0.025, 0.975])) | {
        "rhat": float(arviz.rhat(links)) if len(links) > 1 else None,
        "ess": float(arviz.ess(links, method="bulk")),
        "ess_tail": float(arviz.ess(links, method="tail", prob=(0.05, 0.95))),
    }


def solver_error(outcomes: Outcomes) -> dict[str, Any]:
    """What the spot checks found: the reduced model's log-likelihood less the full solver's."""
    errors = outcomes.stack("errors").ravel()
    errors = errors[np.isfinite(errors)]
    if not len(errors):
        return {"checked": 0, "error": None, "worst": None}
    return {"checked": len(errors), "error": float(np.sqrt(np.mean(errors**2))), "worst": float(np.abs(errors).max())}


def posterior_warnings(
    fit: FitResult, outcomes: Outcomes, rows: list[tuple[Quantity, dict[str, Any]]], prior_sd: np.ndarray
) -> list[str]:
    found: list[str] = [
        Caution("failed", f"Chain {index + 1} failed, and is left out: {why}.")
        for index, why in outcomes.failures.items()
    ]
    if missing := len(outcomes.missing):
        found.append(
            Caution(
                "unfinished",
                f"{missing} of the {outcomes.count} chains have not been run. Merge every shard, or run it again.",
            )
        )
    if (diverging := outcomes.stack("diverging")).any():
        found.append(
            Caution(
                "divergences",
                f"{diverging.sum()} of the {diverging.size:,} draws diverged, so part of the posterior may be missed. "
                "Use narrower priors or a simpler model, and compare with `profile`.",
            )
        )
    if mixed := [quantity.label for quantity, row in rows if not (row["rhat"] or 0) < RHAT]:
        found.append(
            Caution(
                "chains_disagree", f"The chains disagree (R-hat is above {RHAT}) for {listing(mixed)}. Take more draws."
            )
        )
    if few := [quantity.label for quantity, row in rows if not row["ess"] >= ESS]:
        found.append(Caution("few_draws", f"The effective size is below {ESS} for {listing(few)}. Take more draws."))
    thetas = outcomes.stack("theta")
    vague = [
        quantity.label
        for quantity, _ in rows
        if fit.information.error(quantity.vector) is None
        or quantity.link(thetas).std() > 0.5 * np.linalg.norm(quantity.vector * prior_sd)
    ]
    if vague:
        found.append(
            Caution(
                "priors",
                f"The priors, as much as the data, set the interval of {listing(vague)}. Report the priors, try "
                "others, and see `profile` for what the data alone say.",
            )
        )
    if (error := solver_error(outcomes)["error"] or 0) > fit.data.numerics.tolerance:
        found.append(
            Caution("accuracy", f"At the draws that were checked, the log-likelihood is off by about {error:.2g}.")
        )
    return found
