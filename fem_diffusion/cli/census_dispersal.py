"""The commands `census dispersal`, `compare`, `power`, `simulate` and `link`."""

import argparse
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.census_options import (
    add_counts,
    add_outputs,
    check_outputs,
    counts_keywords,
    finish,
    other_tables,
    single,
)
from fem_diffusion.cli.common import add_command, add_study, emit, load_study
from fem_diffusion.errors import InputError

_LAYOUTS = "ring, chain, island, lattice:3x4, torus:3x4, or a file: a matrix, links, positions or a saved link"
_CONTINUOUS = "growth and dispersal go on all the time, as with overlapping generations"


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "dispersal", dispersal, "estimate the dispersal rate from counts")
    _add_data(parser)
    add = parser.add_argument
    add(
        "--method",
        choices=("state-space", "yule-walker"),
        help="state-space (default) allows for counting error and gaps; yule-walker is the paper's estimator",
    )
    add(
        "--intervals",
        choices=("profile", "bootstrap", "monte-carlo"),
        help="the last two are those of the paper's estimator, and choose it (default: the method's first)",
    )
    add("--by", metavar="COLUMN", help="fit several species or stages, named in this column, together")
    add("--degree", type=int, default=1, metavar="N", help="2 or 3: dispersal is a polynomial in the density")
    _add_replicates(parser)

    parser = add_command(subparsers, "compare", compare, "rank connectivity matrices by their likelihood")
    _add_data(parser, several=True)
    add = parser.add_argument
    add(
        "--method",
        choices=("state-space", "exact-counts"),
        help="state-space (default) allows for counting error and gaps",
    )
    add(
        "--noise",
        choices=("spatial", "shared", "independent", "any"),
        help="its covariance (default: spatial); without --method, the others choose exact-counts",
    )

    parser = add_command(subparsers, "power", power, "show what a planned series of counts could detect")
    _add_truth(parser, several=True)
    parser.add_argument(
        "--counting-error",
        type=float,
        metavar="R",
        help="plan for the state-space method, with an error R times the noise's SD (default: the paper's estimator)",
    )
    _add_analysis(parser)
    _add_replicates(parser)

    parser = add_command(subparsers, "simulate", simulate, "simulate counts with a known dispersal rate")
    _add_truth(parser)
    add = parser.add_argument
    add("--mean", type=float, default=100.0, metavar="N", help="the equilibrium count (default: 100)")
    add("--sigma", type=float, default=10.0, metavar="S", help="the noise's standard deviation (default: 10)")
    add("--counting-error", type=float, default=0.0, metavar="S", help="its standard deviation (default: 0)")
    add("--continuous", action="store_true", help=_CONTINUOUS)
    add("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    add("--out", required=True, metavar="FILE.csv", help="the table of site, time, count")

    parser = add_command(subparsers, "link", link, "turn a fitted diffusion model into dispersal between censuses")
    add_study(parser)
    add = parser.add_argument
    add("--at", required=True, metavar="VALUES", help="a JSON file of D, mu and k, or a saved fit")
    add("--days", type=float, metavar="T", help="days of movement between two censuses (default: one lifetime)")
    add("--activity", type=float, default=1.0, metavar="Q", help="the share of time fit for movement (default: 1)")
    add("--where", action="append", default=[], metavar="COLUMN=VALUE", help="a covariate of the fit (repeatable)")
    add("--site", action="append", metavar="NAME", help="keep only these sites (repeatable)")
    add_outputs(parser)


def _scale(text: str) -> float | str:
    try:
        return text if text == "estimate" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is no scale. Give a number, or `estimate`.") from None


def _add_layout(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    add = parser.add_argument_group("the patches").add_argument
    action, again = ("append", " (repeatable)") if several else ("store", "")
    add("--connectivity", required=True, action=action, metavar="LAYOUT", help=_LAYOUTS + again)
    add("--sizes", metavar="FILE", help="a table of site, size; or `means`, for the sites' mean counts")
    add("--scale", type=_scale, metavar="L", help="of dispersal, for positions (in metres) or distances; or `estimate`")
    kernels = ("exponential", "gaussian", "neighbours")
    add(
        "--kernel", choices=kernels, default="exponential", help="how links weaken with distance (default: exponential)"
    )


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--centre", choices=("site", "overall"), default="site", help="the mean to subtract (default: each site's)")
    add("--level", type=float, default=0.95, metavar="P", help="of the intervals (default: 0.95)")
    add_outputs(parser)


def _add_data(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    add_counts(parser)
    _add_layout(parser, several=several)
    parser.add_argument("--discard", type=int, default=0, metavar="N", help="leave out the first N censuses")
    parser.add_argument("--continuous", action="store_true", help=_CONTINUOUS)
    _add_analysis(parser)


def _add_truth(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    _add_layout(parser)
    add = parser.add_argument
    nargs = "+" if several else None
    add("--patches", type=int, metavar="N", help="how many, in a ring, chain or island")
    add("--a", type=float, required=True, help="the growth rate near equilibrium, between -1 and 1")
    add("--m", type=float, required=True, nargs=nargs, help="the fraction that disperses")
    add("--censuses", type=int, required=True, nargs=nargs, metavar="T", help="the length of the series")
    add("--correlation", type=float, default=0.0, metavar="R", help="of the noise between patches (default: 0)")
    add("--column", action="append", default=[], metavar="ROLE=NAME", help="the positions' name for x, y, lon or lat")
    add("--option", action="append", default=[], metavar="KEY=VALUE", help="how they are read, as in sites.unit=km")


def _add_replicates(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--replicates", type=int, default=1000, metavar="N", help="how many (default: 1000)")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the master seed (default: 0)")
    add_batch_options(parser, resumable=False)


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names}


def _analysis(args: argparse.Namespace) -> dict[str, Any]:
    return _given(args, "sizes", "scale", "kernel", "centre", "discard", "level") | {"options": other_tables(args)}


def _layout(args: argparse.Namespace) -> Any:
    from fem_diffusion.census.dispersal.read_connectivity import resolve_connectivity

    layout = _given(args, "sizes", "scale", "kernel")
    return resolve_connectivity(args.connectivity, args.patches, options=other_tables(args), **layout)


def _finish(args: argparse.Namespace, result: Any) -> None:
    from fem_diffusion.report.dispersal_plots import plot_dispersal

    finish(args, result, plot_dispersal)


def dispersal(args: argparse.Namespace) -> None:
    from fem_diffusion import census
    from fem_diffusion.census.counts import read_classes

    check_outputs(args)
    options = _analysis(args) | _given(args, "replicates", "seed") | batch_keywords(args)
    reading: dict[str, Any] = counts_keywords(args) | {"signed": True}
    if not args.by and args.degree == 1:
        options |= _given(args, "method", "intervals", "continuous")
        counts = census.read_counts(args.counts, **reading)
        return _finish(args, census.fit_dispersal(counts, args.connectivity, **options))
    if args.method == "state-space" or args.intervals == "profile" or args.continuous:
        raise InputError(
            "--by and --degree use the paper's estimator. Leave out --method, --intervals and --continuous."
        )
    if args.degree == 1:
        classes = read_classes(args.counts, args.by, **reading)
        intervals = args.intervals or "bootstrap"
        return _finish(
            args, census.fit_structured_dispersal(classes, args.connectivity, intervals=intervals, **options)
        )
    if args.by or args.intervals == "monte-carlo":
        raise InputError("--degree fits one species, with bootstrap intervals. Leave out --by and --intervals.")
    counts = census.read_counts(args.counts, **reading)
    _finish(args, census.fit_density_dependent_dispersal(counts, args.connectivity, degree=args.degree, **options))


def compare(args: argparse.Namespace) -> None:
    from fem_diffusion import census

    check_outputs(args)
    counts = census.read_counts(args.counts, signed=True, **counts_keywords(args))
    options = _analysis(args) | _given(args, "method", "noise", "continuous")
    _finish(args, census.compare_connectivities(counts, args.connectivity, **options))


def power(args: argparse.Namespace) -> None:
    from fem_diffusion import census

    check_outputs(args)
    options = _given(
        args, "a", "m", "censuses", "correlation", "counting_error", "centre", "level", "replicates", "seed"
    )
    _finish(args, census.dispersal_power(_layout(args), **options, **batch_keywords(args)))


def simulate(args: argparse.Namespace) -> None:
    from fem_diffusion import census, export, text

    export.check_name(args.out, export.TABLES, "a table")
    options = _given(args, "a", "m", "censuses", "correlation", "mean", "sigma", "counting_error", "continuous", "seed")
    counts = census.simulate_dispersal(_layout(args), **options)
    export.write_csv(args.out, counts.to_frame())
    said = f"Wrote {args.censuses:,} simulated censuses of {len(counts.sites):,} sites to {args.out}."
    result = {"out": args.out, "sites": counts.sites, **options, "notes": counts.notes, "warnings": []}
    emit(args, result, text.blocks(said, text.bullets("Notes", counts.notes)))


def link(args: argparse.Namespace) -> None:
    from fem_diffusion import census

    check_outputs(args)
    model = load_study(args).predict(args.at, where=single(args.where, "--where"), activity=args.activity)
    _finish(args, census.Link.from_model(model, days=args.days, sites=args.site))
