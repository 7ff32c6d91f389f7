"""The command `transfer`, and the option `--part` of the commands that work on one map."""

import argparse
from typing import Any

from fem_diffusion.cli.common import add_command, add_study, emit_result, load_study

_WHOLE = ("fit", "compare", "profile", "bootstrap", "sample")
"""These are for all the parts together."""


def register(subparsers: Any) -> None:
    for name, parser in subparsers.choices.items():
        if name not in _WHOLE and any(action.dest == "study" for action in parser._actions):
            parser.add_argument("--part", metavar="NAME", help="one part of a joint study")
    parser = add_command(
        subparsers, "transfer", transfer, "see how well each part of a joint study predicts the others"
    )
    add_study(parser, model=True)
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="the seed of any random starts (default: 0)")


def transfer(args: argparse.Namespace) -> None:
    found = load_study(args).transfer(args.model, seed=args.seed)
    emit_result(args, found)
