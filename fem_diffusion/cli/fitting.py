"""The commands `check`, `loglik` and `fit`."""

import argparse
from contextlib import nullcontext
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.common import add_command, add_study, emit, load_study
from fem_diffusion.errors import InputError
from fem_diffusion.files import atomic
from fem_diffusion.notes import shown
from fem_diffusion.text import blocks, bullets, columns, figure, levels


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "check", check, "check a study, list its problems and summarise it")
    add_study(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the map, sites, moves and mesh (.png, .pdf or .svg)")
    parser.add_argument("--save-mesh", metavar="FILE.h5", help="save the starting mesh")

    parser = add_command(subparsers, "loglik", loglik, "compute the log-likelihood at given values")
    add_study(parser)
    parser.add_argument("--at", required=True, metavar="VALUES", help="a JSON file of D, mu, k and p, or a saved fit")

    parser = add_command(subparsers, "fit", fit, "fit a model by maximum likelihood")
    add_study(parser, model=True)
    parser.add_argument(
        "--out", metavar="FILE.h5", help="save the fit, with its inputs and mesh; if interrupted, it resumes"
    )
    parser.add_argument("--starts", type=int, metavar="N", help="starting points to try (default: 1; more for classes)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the random starts (default: 0)")
    add_batch_options(parser, resumable=False)


def _animals(found: dict[str, Any]) -> str:
    from fem_diffusion.readers.findings import counted

    unmarked = f" {found['unmarked']:,} more were caught and not marked." if "unmarked" in found else ""
    if "batches" in found:
        return (
            f"{counted(found['released'], 'animal')} released in {counted(found['batches'], 'batch', 'batches')}, "
            f"{found['caught']:,} of them caught.{unmarked}"
        )
    return (
        f"{counted(found['individuals'], 'animal')}, {counted(found['captures'], 'capture')}: "
        f"{counted(found['recaptures'], 'recapture')}, {found['moves']:,} of them at another site; "
        f"{found['not_released']:,} not released.{unmarked}"
    )


def _effort(found: dict[str, Any]) -> str:
    from fem_diffusion.readers.findings import counted

    searches = counted(found["searches"], "search", "searches")
    if "openings" not in found:
        return searches
    unit = "trap-" + found["time_unit"].replace(" ", "-")
    openings = f"{counted(found['openings'], 'opening')} of traps ({found['trap_days']:,g} {unit}s)"
    return f"{searches} and {openings}" if found["searches"] else openings


def check(args: argparse.Namespace) -> None:
    from fem_diffusion.readers.findings import counted

    if args.plot and not args.plot.lower().endswith((".png", ".pdf", ".svg")):
        raise InputError(f"{args.plot}: is not a picture's name. End it in .png, .pdf or .svg.")
    study = load_study(args)
    found = study.check()
    if args.plot:
        with atomic(args.plot) as temporary:
            study.plot(mesh=True).figure.savefig(temporary, dpi=200, bbox_inches="tight")
    if args.save_mesh:
        study.save_mesh(args.save_mesh)
    total = sum(found["habitats"].values())
    habitats = [
        [name, figure(area / 1e4), f"{area / total:.1%}", "k = 1" if name == found["reference"] else ""]
        for name, area in found["habitats"].items()
    ]
    summary = (
        f"{_animals(found)}\n{counted(found['sites'], 'site')}, {_effort(found)}"
        + (" from {} to {}".format(*found["period"]) if found["period"] else "")
        + f".\nModels: {', '.join(found['models'])}. The starting mesh has {found['triangles']:,} triangles."
    )
    table = columns(["habitat", "hectares", "share", "reference"], habitats, "<>><")
    picture = f"The map is drawn in {args.plot}." if args.plot else "To see the map, add --plot map.png."
    if "parts" in found:
        counts = ["individuals", "captures", "sites", "searches"]
        rows = [
            [row["part"], *(f"{row[key]:,}" for key in counts), levels(row["covariates"])] for row in found["parts"]
        ]
        table = blocks(columns(["part", "animals", *counts[1:], "covariates"], rows, "<>>>><"), table)
        picture = "To see a part's map, add --part NAME --plot map.png."
    notes = bullets("Notes:", [note for note in found["notes"] if note not in found["warnings"]])
    warnings = bullets("WARNINGS:", found["warnings"])
    emit(args, found, blocks(summary, table, notes, warnings, f"No errors found. {picture}"))


def loglik(args: argparse.Namespace) -> None:
    found = load_study(args).evaluate(args.at)
    names = ["release_time", "release_site", "time", "site", "count"]
    least = sorted(found["segments"], key=lambda row: row["probability"])[:5]
    rows = [
        [*("never" if row[name] is None else str(row[name]) for name in names), figure(row["probability"], 3)]
        for row in least
    ]
    accuracy = found["accuracy"]
    text = blocks(
        f"Log-likelihood {found['loglik']:.3f}. Numerical error: about {max(accuracy['loglik'], 0.001):.2g}, "
        f"on {accuracy['triangles']:,} triangles.",
        f"The least likely of the {len(found['segments']):,} distinct segments:\n"
        + columns(["released", "in", "next seen", "in", "animals", "probability"], rows, "<<<<>>"),
        bullets("Notes on the input:", shown(found["notes"])),
        bullets("WARNINGS:", found["warnings"]),
    )
    emit(args, found, text)


def fit(args: argparse.Namespace) -> None:
    study = load_study(args)
    from fem_diffusion.inference.optimise.checkpoint import keeping

    with keeping(args.out) if args.out else nullcontext() as kept:
        fitted = study.fit(args.model, starts=args.starts, seed=args.seed, **batch_keywords(args))
    try:
        if kept:
            fitted.save(args.out)
            kept.finish()
    finally:  # a fit that cannot be saved is still shown
        emit(args, fitted.to_dict(), repr(fitted))
