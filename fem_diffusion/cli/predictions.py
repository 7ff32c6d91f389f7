"""The commands `predict` and `scenario`."""

import argparse
import os
from typing import Any

from fem_diffusion.cli.common import add_command, add_study, emit_result, load_study, parse_pairs, parse_release
from fem_diffusion.errors import InputError

_PAIRS = ("connectivity", "site-times", "transitions")
_OF_NETWORK = ("patches", "summary")
_OF_POPULATION = ("distances", *_OF_NETWORK)
_TABLES = ("occupancy", "occupancy-over-time", *_PAIRS, "deaths", *_OF_POPULATION)
_MAPS = ("density", "occupancy-map", "death-map")
_NOT_BY_SITE = (*_MAPS, "occupancy-over-time", "deaths", "distances")
_NEED_DAYS = ("occupancy-over-time", "transitions", "density")
_MANY_DAYS = ("occupancy-over-time", "density")

_SETTABLE = {"D": "--D", "mu": "--mu", "k": "--k", "drift_x": "--drift-x", "drift_y": "--drift-y"}


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "predict", predict, "predict where animals go, spend their time and die")
    _add_question(parser)

    parser = add_command(subparsers, "scenario", scenario, "show how a prediction changes on an edited map")
    _add_question(parser)
    group = parser.add_argument_group("the change to the map")
    group.add_argument("--to", metavar="STUDY", help="use the map of another study file")
    for option, metavar, text in (
        ("--paint", "[HABITAT=]FILE", "paint a GIS layer on the map; without HABITAT, it has a column `habitat`"),
        ("--lose", "SITE=HABITAT", "take a site away, and turn its ground into HABITAT"),
        ("--convert", "OLD=NEW", "turn all of one habitat into another"),
        *((flag, "HABITAT=VALUE", f"set {name} in a new or an old habitat") for name, flag in _SETTABLE.items()),
    ):
        group.add_argument(option, action="append", default=[], metavar=metavar, help=f"{text} (repeatable)")
    group.add_argument("--width", type=float, metavar="M", help="the width in metres of painted lines")
    group.add_argument("--over-sites", action="store_true", help="let the paint cover sites too")
    group.add_argument("--plot-maps", metavar="FILE", help="draw the map before and after (.png, .pdf or .svg)")


def _add_question(parser: argparse.ArgumentParser) -> None:
    add_study(parser)
    add = parser.add_argument
    choices = _TABLES + _MAPS
    add(
        "--at",
        required=True,
        metavar="VALUES",
        help="a JSON file of D, mu and k; a saved fit; or for intervals a saved bootstrap or posterior",
    )
    add(
        "--what",
        choices=choices,
        metavar="WHAT",
        help=f"{', '.join(choices)} (default: occupancy; for a scenario with --population or --start, summary)",
    )
    add(
        "--days",
        type=float,
        nargs="+",
        metavar="T",
        help="the time since release (default: a lifetime); several for density and occupancy-over-time",
    )
    add(
        "--release",
        action="append",
        metavar="SITE|X,Y",
        help="a site, or a point in the sites' coordinates (repeatable; default: every site); if X is below 0, "
        "write --release=X,Y",
    )
    add(
        "--where",
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="a covariate of the fit, such as sex=female (repeatable)",
    )
    add("--distances", type=float, nargs="+", metavar="M", help="for distances: the metres (default: round ones)")
    add(
        "--population",
        action="store_true",
        help="predict for all kinds of animal together, through the fitted season (always so for distances, patches "
        "and summary)",
    )
    add(
        "--start", metavar="TIME", help="the date or time at which the population sets out (default: the first release)"
    )
    add(
        "--wald",
        action=argparse.BooleanOptionalAction,
        help="give a fit's predictions Wald intervals (default: those for the population)",
    )
    add("--activity", type=float, default=1.0, metavar="Q", help="the share of time fit for movement (default: 1)")
    add("--no-mortality", action="store_true", help="for transitions: take mu as 0")
    add("--max-draws", type=int, metavar="N", help="the most draws to use for intervals (default: 400)")
    add("--out", metavar="FILE", help="save a table as .csv or .gpkg, or a map as .tif or .gpkg")
    add("--cell", type=float, metavar="M", help="a GeoTIFF's cell size in metres")
    add("--matrix", action="store_true", help="save a site-to-site table as a matrix")
    add("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")
    add("--draw-on-map", metavar="FILE", help="draw a table's links or sites on the map (.png, .pdf or .svg)")


def predict(args: argparse.Namespace) -> None:
    args.what = args.what or ("distances" if args.distances else "occupancy")
    _check(args)
    study = load_study(args)
    _answer(args, _prediction(args, study), study)


def scenario(args: argparse.Namespace) -> None:
    from fem_diffusion.report import style

    whole = (args.population or args.start) and not (args.release or args.days)
    args.what = args.what or ("distances" if args.distances else "summary" if whole else "occupancy")
    _check(args)
    values = {name: _numbers(getattr(args, name), flag) or None for name, flag in _SETTABLE.items()}
    edits = {"lose": parse_pairs(args.lose, "--lose"), "convert": parse_pairs(args.convert, "--convert")}
    paint = [_layer(text) for text in args.paint] or None
    study = load_study(args)
    changed = _prediction(args, study).scenario(
        args.to, paint=paint, width=args.width, over_sites=args.over_sites, **edits, **values
    )
    if args.plot_maps:
        style.save(changed.plot(), args.plot_maps)
    _answer(args, changed.after if args.what in _MAPS else changed, study)


def _check(args: argparse.Namespace) -> None:
    from fem_diffusion import export

    what = args.what
    days = args.days or []
    raster = str(args.out).lower().endswith(export.RASTERS)
    rules = (
        (what in _NEED_DAYS and not days, f"{what} needs a time. Add --days."),
        (what not in _MANY_DAYS and len(days) > 1, f"{what} takes one time. Give --days one number."),
        (what == "connectivity" and days, "connectivity is over a lifetime. Leave out --days, or ask for transitions."),
        (what in _MAPS and len(args.release or []) != 1, f"{what} shows one release. Give --release once."),
        (what in _OF_POPULATION and days, f"{what} is over a lifetime. Leave out --days."),
        (what in _OF_NETWORK and args.release, f"{what} is for all sites. Leave out --release."),
        (args.distances and what != "distances", "--distances is for --what distances alone. Leave it out."),
        (args.draw_on_map and what in _NOT_BY_SITE, f"--draw-on-map cannot show {what}. Use --plot."),
        (args.no_mortality and what != "transitions", "--no-mortality is for transitions alone. Leave it out."),
        (args.matrix and not (what in _PAIRS and args.out), f"--matrix needs --out, and one of {', '.join(_PAIRS)}."),
        (args.cell is not None and not raster, "--cell is for a GeoTIFF. Add --out FILE.tif."),
    )
    if problems := [message for broken, message in rules if broken]:
        raise InputError(*problems)
    if args.out and what in _MAPS:
        export.check_name(args.out, export.RASTERS + export.LAYERS, "a map")
    elif args.out:
        export.check_name(args.out, export.TABLES + export.LAYERS * (not args.matrix), "a table")


def _prediction(args: argparse.Namespace, study: Any) -> Any:
    options = {} if args.max_draws is None else {"max_draws": args.max_draws}
    population = args.population or args.what in _OF_POPULATION
    options |= {"population": population, "start": args.start, "wald": args.wald}
    return study.predict(args.at, where=parse_pairs(args.where, "--where"), activity=args.activity, **options)


def _answer(args: argparse.Namespace, asked: Any, study: Any) -> None:
    from fem_diffusion.report import style

    options: dict[str, Any] = {"mortality": False} if args.no_mortality else {}
    if args.days:
        options["days"] = args.days if len(args.days) > 1 else args.days[0]
    if args.distances:
        options["distances"] = args.distances
    if args.release:
        options["release"] = [parse_release(text, study.sites) for text in args.release]
    result = getattr(asked, args.what.replace("-", "_"))(**options)
    if args.out:
        result.save(args.out, **({"cell": args.cell} if args.what in _MAPS else {"matrix": args.matrix}))
    if args.plot:
        style.save(result.plot(), args.plot)
    if args.draw_on_map:
        style.save(result.plot_map(), args.draw_on_map)
    emit_result(args, result)


def _numbers(texts: list[str], option: str) -> dict[str, float]:
    pairs = parse_pairs(texts, option)
    try:
        return {name: float(value) for name, value in pairs.items()}
    except ValueError:
        raise InputError(f"{option} is '{' '.join(texts)}'. Give a number after each =, such as 0.05.") from None


def _layer(text: str) -> dict[str, str]:
    habitat, _, file = text.partition("=")
    return {"file": file, "habitat": habitat} if file and not os.path.exists(text) else {"file": text}
