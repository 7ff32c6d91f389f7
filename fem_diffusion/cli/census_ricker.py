"""The command `census ricker`."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.census_options import add_outputs, check_outputs, finish
from fem_diffusion.cli.common import add_command
from fem_diffusion.errors import InputError

_BY_PATCH = {
    "r": "the growth rate, per generation",
    "intensity": "the fraction that leaves (DI1), the number (DI2), or the largest fraction (DD1, DD2, DD3)",
    "K": "the carrying capacity (default: 100)",
    "steepness": "of DD1 and DD2, per individual (default: 0.07)",
    "inflection": "the size at which DD1 and DD2 are at half their largest fraction (default: K)",
    "noise": "environmental noise: the standard deviation of the log growth (default: 0)",
    "start": "the first sizes (default: at random, from 1%% to 100%% of K)",
}


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "ricker", ricker, "simulate Ricker populations coupled by dispersal")
    add = parser.add_argument_group("the model (each X is one number, or one for each patch)").add_argument
    add(
        "--rule",
        help="who leaves: DI1, a constant fraction; DI2, a constant number; DD1 or DD2, a fraction that rises or falls "
        "with size; DD3, a fraction that follows the excess over other patches",
    )
    add("--patches", type=int, metavar="N", help="how many (default: as the other options imply, or 2)")
    for name, text in _BY_PATCH.items():
        add(f"--{name}", type=float, nargs="+", metavar="X", help=text)
    add("--asymmetry", type=float, metavar="A", help="the last patch's share of the first's intensity")
    add("--noise-correlation", type=float, metavar="R", help="of the noise between patches (default: 0)")
    add("--matrix", metavar="FILE", help="the shares of each row's emigrants that reach each column (default: equal)")
    add("--link", metavar="FILE.h5", help="take patches and dispersal from a map, as saved by `census link --out`")
    add("--density", type=float, metavar="N", help="with --link: the carrying capacity of a hectare")
    add = parser.add_argument_group("the run").add_argument
    add("--transient", type=int, default=1000, metavar="N", help="the least generations to discard (default: 1000)")
    add("--generations", type=int, default=200, metavar="N", help="generations to record (default: 200)")
    add("--seed", type=int, default=0, metavar="S", help="the seed of the starts and the noise (default: 0)")
    add("--bifurcation", choices=("intensity", "r"), help="make a diagram; give that option its two ends")
    add("--points", type=int, metavar="N", help="values in the diagram (default: 200)")
    add("--table", metavar="FILE.csv", help="save a run's censuses, or a diagram's rows")
    add_outputs(parser)
    add_batch_options(parser, resumable=False)


def ricker(args: argparse.Namespace) -> None:
    from fem_diffusion import export
    from fem_diffusion.report.ricker_plots import plot_ricker

    check_outputs(args)
    if args.table:
        export.check_name(args.table, export.TABLES, "a table")
    result = _run(args)
    if args.table:
        export.write_csv(args.table, result.table)
    finish(args, result, plot_ricker)


def _builder(args: argparse.Namespace) -> Callable[..., Any]:
    """What makes the model from its keywords."""
    from fem_diffusion.census import Link, RickerModel, load_result

    if not args.link:
        if args.density is not None:
            raise InputError("--density is for the sites of a map. Add --link, or give --K instead.")
        return RickerModel
    if not isinstance(link := load_result(args.link), Link):
        raise InputError(f"{args.link}: holds no link. Give a file saved by `census link --out`.")
    if args.rule and not args.intensity:
        raise InputError("The link's own dispersal is a constant fraction. With --rule, give --intensity too.")
    return partial(link.ricker, density=args.density)


def _run(args: argparse.Namespace) -> Any:
    import numpy as np

    from fem_diffusion.batch import whole

    given = {name: got if len(got) > 1 else got[0] for name in _BY_PATCH if (got := getattr(args, name))}
    needed = ("r", "density") if args.link else ("rule", "r", "intensity")
    if absent := [f"--{name}" for name in needed if getattr(args, name) is None]:
        raise InputError(f"The model needs {' and '.join(absent)}. See `fem-diffusion census ricker --help`.")
    build = _builder(args)
    run = {name: getattr(args, name) for name in ("transient", "generations", "seed")}
    run["start"] = given.pop("start", None)
    others = {name: getattr(args, name) for name in ("rule", "patches", "asymmetry", "matrix", "noise_correlation")}
    model = given | {name: value for name, value in others.items() if value is not None}
    if not (name := args.bifurcation):
        if any(value is not None for value in (args.points, *batch_keywords(args).values())):
            raise InputError("--points, --workers and --scheduler are for a diagram. Add --bifurcation, or omit them.")
        return build(**model).simulate(**run)
    if len(ends := list(getattr(args, name) or ())) != 2:
        raise InputError(f"A diagram over {name} needs its two ends. Give --{name} FROM TO.")
    if (points := whole("--points", 200 if args.points is None else args.points, 2)) > 10**6:
        raise InputError(f"--points is {points:,}. Give at most a million.")
    first = build(**model | {name: ends[0]})
    return first.bifurcation(np.linspace(ends[0], ends[1], points), parameter=name, **run, **batch_keywords(args))
