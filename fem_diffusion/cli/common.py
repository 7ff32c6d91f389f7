"""The options and the output that commands share."""

import argparse
import gc
import importlib
import json
import sys
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from fem_diffusion.cli import progress
from fem_diffusion.errors import InputError, kind_of
from fem_diffusion.text import plain

if TYPE_CHECKING:
    from fem_diffusion.api.study import Study

SAVED_FIT = "STUDY may also be a fit saved with `fit --out`, which is then not made again."
SAVED_DRAWS = (
    "STUDY is usually a fit saved with `fit --out`. A saved bootstrap or posterior gives the intervals its draws, "
    "and a study file is fitted first."
)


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


def saved_fit(args: argparse.Namespace) -> Any:
    """The fit that STUDY names, or None if that is a study file. With `--part` it is that part's share of the joint
    fit, which is made if need be."""
    from fem_diffusion.api.fit import Fit
    from fem_diffusion.hdf5 import is_hdf5

    part = getattr(args, "part", None)
    if not is_hdf5(args.study):
        if part is None or getattr(args, "at", None):
            return None
        study = whole_study(args)
        study.part(part)  # refuses an unknown name before any work
        return study.fit(args.model).part(part)
    fit = Fit.load(args.study)
    if args.model not in (None, fit.name) or args.tolerance is not None or args.mesh is not None:
        raise InputError(
            f"{args.study}: is a finished fit of the model '{fit.name}', so --model, --tolerance and --mesh cannot "
            "change it. Leave them out, or give the study file."
        )
    return fit if part is None else fit.part(part)


def parse_release(text: str, sites: dict[str, Any]) -> str | tuple[float, float]:
    """A site's name, or else a point written X,Y."""
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        return text
    return text if text in sites else (x, y)


def parse_pairs(texts: list[str], option: str) -> dict[str, str]:
    """The values of a repeated NAME=VALUE, by name."""
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise InputError(f"{option} is '{text}'. Write it as NAME=VALUE.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{option} gives '{name}' twice. Remove one.")
    return pairs


def emit_result(args: argparse.Namespace, result: Any) -> None:
    """Print a `Result`, as its tables or as JSON."""
    emit(args, result.to_dict(), repr(result))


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
