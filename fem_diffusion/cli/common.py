"""The options and the output that commands share."""

import argparse
import gc
import importlib
import json
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fem_diffusion.cli import progress
from fem_diffusion.errors import kind_of
from fem_diffusion.text import plain

if TYPE_CHECKING:
    from fem_diffusion.api.study import Study


class PrintingFailed(Exception):
    """Standard output could not be written, as on a full disk. A command prints only after it has saved."""


def add_command(
    subparsers: Any, name: str, run: Callable[[argparse.Namespace], None], summary: str
) -> argparse.ArgumentParser:
    """A command with `--json`, `--quiet` and `--threads`."""
    parser: argparse.ArgumentParser = subparsers.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--threads", type=int, metavar="N", help="threads to use (default: every core)")
    parser.set_defaults(run=run)
    return parser


def add_study(parser: argparse.ArgumentParser, *, model: bool = False) -> None:
    """The study file with its mesh options, and `--model` if asked. `load_study` reads them."""
    parser.add_argument("study", metavar="STUDY", help="the study file")
    if model:
        parser.add_argument("--model", metavar="NAME", help="a model of the study (default: its first)")
    parser.add_argument(
        "--tolerance", type=float, metavar="T", help="the log-likelihood's numerical error (default: 0.1)"
    )
    parser.add_argument("--mesh", metavar="FILE", help="use the mesh of this mesh file or saved fit, as it is")


def import_library() -> None:
    """Import all that a study needs, and keep the garbage collector from searching it, which is a fifth of start-up."""
    if "fem_diffusion.api.study" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("fem_diffusion.api.study")
        gc.freeze()
    finally:
        gc.enable()


def load_study(args: argparse.Namespace) -> "Study":
    """STUDY, or the part of it that `--part` names. Then `--at` is narrowed to that part too."""
    from fem_diffusion.api.joint import with_draws_for_part

    study = whole_study(args)
    part = getattr(args, "part", None)
    if part is None:
        return study
    if getattr(args, "at", None):
        args.at = with_draws_for_part(study._data, part, args.at)
    return study.part(part)


def whole_study(args: argparse.Namespace) -> "Study":
    from fem_diffusion.api.study import Study

    settings = {
        key: value for key, value in {"tolerance": args.tolerance, "file": args.mesh}.items() if value is not None
    }
    return Study.load(args.study).with_mesh(**settings)


def emit(args: argparse.Namespace, result: Mapping[str, Any], text: str) -> None:
    """Print `text`, which includes the warnings. With `--json`, print `result`, and its warnings to standard error."""
    progress.clear()
    if "warnings" in result:
        result = {**result, "warning_kinds": [kind_of(warning) for warning in result["warnings"]]}
    try:
        if args.json:
            for warning in result.get("warnings", ()):
                print(f"Warning: {warning}", file=sys.stderr)
        print(json.dumps(plain(result)) if args.json else text, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise PrintingFailed(error.strerror or error) from None
