"""The command `census`, whose subcommands each method adds, and `census show`."""

import argparse
from typing import Any

from fem_diffusion.cli import census_dispersal, census_ricker, census_synchrony
from fem_diffusion.cli.census_options import check_outputs, finish
from fem_diffusion.cli.common import add_command

_METHODS = (census_dispersal, census_synchrony, census_ricker)
"""Modules with `register(subparsers)`."""


def register(subparsers: Any) -> None:
    summary = "dispersal, synchrony and population dynamics from counts"
    parser = subparsers.add_parser("census", help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False)
    methods = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for method in _METHODS:
        method.register(methods)
    parser = add_command(methods, "show", show, "print or draw a saved census result")
    parser.add_argument("result", metavar="FILE.h5", help="a file written by a census command's --out")
    parser.add_argument("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")
    parser.set_defaults(out=None)


def show(args: argparse.Namespace) -> None:
    from fem_diffusion.census import load_result

    check_outputs(args)
    finish(args, load_result(args.result), _plot)


def _plot(result: Any) -> Any:
    from fem_diffusion import census
    from fem_diffusion.report import dispersal_plots, ricker_plots, synchrony_plots

    if isinstance(result, census.SynchronyFit):
        return synchrony_plots.plot_synchrony(result)
    if isinstance(result, census.RickerRun | census.Bifurcation):
        return ricker_plots.plot_ricker(result)
    return dispersal_plots.plot_dispersal(result)
