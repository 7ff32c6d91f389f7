"""The commands `check`, `loglik` and `fit`."""

import argparse
from contextlib import nullcontext
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.common import add_command, add_study, emit, load_study
from fem_diffusion.notes import shown
from fem_diffusion.text import blocks, bullets, columns, figure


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
    parser.add_argument("--robust", action="store_true", help="also give limits that hold if the model does not fit")
    add_batch_options(parser, resumable=False)


def check(args: argparse.Namespace) -> None:
    from fem_diffusion.cli.study_text import describe  # the readers are too heavy for --help
    from fem_diffusion.report import style

    study = load_study(args)
    found = study.check()
    if args.plot:
        style.save(study.plot(mesh=True), args.plot)
    if args.save_mesh:
        study.save_mesh(args.save_mesh)
    emit(args, found, describe(found, args.plot))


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
        found = fitted.to_dict()
        text = repr(fitted)
        if args.robust:
            found["robust_estimates"] = robust = fitted.robust_estimates()
            text = blocks(text, f"With robust limits, from the animals' own scores:\n{robust!r}")
        emit(args, found, text)
