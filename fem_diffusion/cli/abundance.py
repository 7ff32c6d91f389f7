"""The command `abundance`."""

import argparse
from typing import Any

from fem_diffusion.cli.common import SAVED_DRAWS, add_command, add_study, emit_result, load_study, saved_fit
from fem_diffusion.errors import InputError


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "abundance", abundance, "estimate how many animals there were")
    parser.epilog = SAVED_DRAWS
    add_study(parser, model=True)
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of the intervals (default: 0)")
    parser.add_argument(
        "--area",
        metavar="AREA",
        help="the area to give a total for: hectares, a habitat or a GIS file (default: the sites)",
    )
    parser.add_argument("--by", metavar="COLUMN", help="count each level of a covariate of the animals, such as sex")
    parser.add_argument("--out", metavar="FILE", help="save the rounds (.csv), the sites (.gpkg) or all of it (.json)")
    parser.add_argument("--draw-on-map", metavar="FILE", help="draw the sites' densities (.png, .pdf or .svg)")
    parser.add_argument("--plot", metavar="FILE", help="draw the season (.png, .pdf or .svg)")


def abundance(args: argparse.Namespace) -> None:
    from fem_diffusion.api.saved_runs import drawn_from
    from fem_diffusion.report import style

    if args.out and not args.out.lower().endswith((".csv", ".json", ".gpkg")):
        raise InputError(f"{args.out}: is not a name for this result. End it in .json, .csv or .gpkg.")
    fit = saved_fit(args) or load_study(args).fit(args.model)
    found = fit.abundance(draws=drawn_from(args.study), seed=args.seed, area=_area(args.area, fit), by=args.by)
    if args.out:
        found.save(args.out)
    if args.plot:
        style.save(found.plot(), args.plot)
    if args.draw_on_map:
        style.save(found.plot_map(), args.draw_on_map)
    emit_result(args, found)


def _area(text: str | None, fit: Any) -> str | float | None:
    """A number is hectares, unless a habitat has it as its name."""
    try:
        return text if text is None or text in fit.study.habitats else float(text)
    except ValueError:
        return text
