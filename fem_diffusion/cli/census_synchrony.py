"""The command `census synchrony`."""

import argparse
from typing import Any

from fem_diffusion.cli.batch import add_batch_options, batch_keywords
from fem_diffusion.cli.census_options import add_counts, check_outputs, counts_keywords, other_tables
from fem_diffusion.cli.common import add_command, emit_result

_KEYWORDS = (
    *("sites", "demographic_variance", "shape", "min_count", "min_steps"),
    *("covariates", "use", "months", "lag", "replicates", "seed"),
)


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "synchrony", synchrony, "estimate local dynamics and their spatial synchrony")
    parser.epilog = "For the other tables, write --option sites.KEY=VALUE or --option covariates.KEY=VALUE."
    add_counts(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--sites", metavar="FILE", help="site, x, y or site, lon, lat (without it: one correlation for all pairs)")
    add("--demographic-variance", type=float, required=True, metavar="V", help="known; 0 ignores demographic noise")
    add("--shape", choices=("exponential", "gaussian"), default="exponential", help="(default: exponential)")
    add("--min-count", type=float, default=0.0, metavar="N", help="take smaller counts as missing")
    add("--min-steps", type=int, default=8, metavar="N", help="leave out sites with fewer steps (default: 8)")
    add = parser.add_argument_group("covariates").add_argument
    add("--covariates", metavar="FILE", help="time, and a column for each; the value at t acts from t to t + 1")
    add("--use", action="append", metavar="COLUMN", help="only this covariate (repeatable)")
    add("--months", type=int, nargs="+", metavar="M", help="the season of a monthly table (default: 12 1 2 3)")
    add("--lag", type=int, default=0, metavar="N", help="use the values of N censuses earlier")
    add = parser.add_argument_group("bootstrap and output").add_argument
    add("--replicates", type=int, default=0, metavar="N", help="of the parametric bootstrap (default: none)")
    add("--seed", type=int, default=0, metavar="S", help="the master seed (default: 0)")
    add("--table", metavar="FILE.csv", help="save the local fits")
    add("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")
    add_batch_options(parser)


def synchrony(args: argparse.Namespace) -> None:
    from fem_diffusion import export
    from fem_diffusion.census import fit_synchrony, read_counts
    from fem_diffusion.report import style, synchrony_plots

    check_outputs(args)
    if args.table:
        export.check_name(args.table, export.TABLES, "a table")
    keywords = {name: getattr(args, name) for name in _KEYWORDS} | batch_keywords(args)
    fit = fit_synchrony(read_counts(args.counts, **counts_keywords(args)), options=other_tables(args), **keywords)
    if args.table:
        export.write_csv(args.table, fit.table)
    if args.plot:
        style.save(synchrony_plots.plot_synchrony(fit), args.plot)
    emit_result(args, fit)
