"""The command `abundance`."""

import argparse
from typing import Any

from fem_diffusion.cli.common import add_command, add_study, emit, load_study
from fem_diffusion.cli.uncertainty import saved_fit
from fem_diffusion.errors import InputError


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "abundance", abundance, "estimate how many animals there were")
    parser.epilog = (
        "STUDY is usually a fit saved with `fit --out`. A saved bootstrap or posterior gives the intervals its draws, "
        "and a study file is fitted first."
    )
    add_study(parser, model=True)
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the intervals (default: 0)")
    parser.add_argument("--out", metavar="FILE", help="save the rounds (.csv), or all of the result (.json)")
    parser.add_argument("--plot", metavar="FILE", help="draw the season (.png, .pdf or .svg)")


def abundance(args: argparse.Namespace) -> None:
    from fem_diffusion.api.saved_runs import drawn_from
    from fem_diffusion.report import style

    if args.plot:
        style.check_picture(args.plot)
    if args.out and not args.out.lower().endswith((".csv", ".json")):
        raise InputError(f"{args.out}: is not a name for this result. End it in .json or .csv.")
    fit = saved_fit(args) or load_study(args).fit(args.model)
    found = fit.abundance(draws=drawn_from(args.study), seed=args.seed)
    if args.out:
        found.save(args.out)
    if args.plot:
        style.save(found.plot(), args.plot)
    emit(args, found.to_dict(), repr(found))
