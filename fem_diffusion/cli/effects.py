"""The command `effects`."""

import argparse
from typing import Any

from fem_diffusion.cli.common import SAVED_DRAWS, add_command, add_study, emit_result, load_study, saved_fit
from fem_diffusion.errors import InputError


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "effects", effects, "show what each covariate does, and each site's own values")
    parser.epilog = SAVED_DRAWS
    add_study(parser, model=True)
    parser.add_argument("--out", metavar="FILE", help="save all the tables (.csv or .json)")
    parser.add_argument("--plot", metavar="FILE", help="draw each effect with its interval (.png, .pdf or .svg)")
    parser.add_argument("--plot-maps", metavar="FILE", help="draw the sites' own values (.png, .pdf or .svg)")


def effects(args: argparse.Namespace) -> None:
    from fem_diffusion.api.saved_runs import drawn_from
    from fem_diffusion.report import style

    if args.out and not args.out.lower().endswith((".csv", ".json")):
        raise InputError(f"{args.out}: is not a name for this result. End it in .json or .csv.")
    fit = saved_fit(args) or load_study(args).fit(args.model)
    found = fit.effects(draws=drawn_from(args.study))
    if args.out:
        found.save(args.out)
    if args.plot:
        style.save(found.plot(), args.plot)
    if args.plot_maps:
        style.save(found.plot(sites=True), args.plot_maps)
    emit_result(args, found)
