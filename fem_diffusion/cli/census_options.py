"""The options and the output that the `census` commands share."""

import argparse
import tomllib
from collections.abc import Callable
from typing import Any

from fem_diffusion.cli.common import emit_result
from fem_diffusion.errors import InputError

_TEXT_OPTIONS = ("sheet", "layer", "encoding", "separator", "decimal", "date_format", "missing_values")
_AXES = ("x", "y", "lon", "lat")


def add_counts(parser: argparse.ArgumentParser) -> None:
    """COUNTS and the options that say how to read it. `counts_keywords` collects them."""
    parser.add_argument("counts", metavar="COUNTS", help="a table of site, time, count; or a wide one")
    group = parser.add_argument_group("reading the counts")
    for option, metavar, text in (
        (
            "--column",
            "ROLE=NAME",
            "the table's own name for site, time or count; or the positions' for x, y, lon or lat",
        ),
        ("--where", "COLUMN=VALUE", "keep only these rows, such as species=greg"),
        ("--site", "NAME", "keep only these sites, in this order"),
        ("--option", "KEY=VALUE", "how the file is read, such as sheet=Counts; or the positions, as sites.unit=km"),
    ):
        group.add_argument(option, action="append", default=[], metavar=metavar, help=f"{text} (repeatable)")
    group.add_argument(
        "--repeated",
        choices=("max", "sum", "mean", "error"),
        default="max",
        help="how to join rows for the same site and time (default: max)",
    )


def counts_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as the keywords of `read_counts`."""
    return {
        "columns": {role: name for role, name in single(args.column, "--column").items() if role not in _AXES},
        "where": grouped(args.where, "--where"),
        "sites": args.site or None,
        "repeated": args.repeated,
        "options": {key: value for key, value in _options(args).items() if "." not in key},
    }


def other_tables(args: argparse.Namespace) -> dict[str, dict[str, Any]]:
    """The options for the positions and the covariates: those written TABLE.KEY, and the columns of coordinates."""
    columns = single(args.column, "--column")
    tables: dict[str, dict[str, Any]] = {"sites": {axis: columns[axis] for axis in _AXES if axis in columns}}
    if "site" in columns:
        tables["sites"]["column"] = columns["site"]
    for dotted, value in _options(args).items():
        table, _, key = dotted.partition(".")
        if key:
            tables.setdefault(table, {})[key] = value
    return tables


def _options(args: argparse.Namespace) -> dict[str, Any]:
    options = {key: [_typed(key, text) for text in texts] for key, texts in grouped(args.option, "--option").items()}
    return {key: values[0] if len(values) == 1 else values for key, values in options.items()}


def grouped(texts: list[str], option: str) -> dict[str, list[str]]:
    """The values of a repeated NAME=VALUE, by name."""
    groups: dict[str, list[str]] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not name.strip() or not value:
            raise InputError(f"{option} is '{text}'. Write it as NAME=VALUE.")
        groups.setdefault(name.strip(), []).append(value.strip() or value)
    return groups


def single(texts: list[str], option: str) -> dict[str, str]:
    """The same, where each name may have only one value."""
    groups = grouped(texts, option)
    if twice := [name for name, values in groups.items() if len(set(values)) > 1]:
        raise InputError(f"{option} gives '{twice[0]}' twice. Remove one.")
    return {name: values[0] for name, values in groups.items()}


def _typed(key: str, text: str) -> Any:
    """A value as a study file would have it, or else as text."""
    try:
        return text if key.rpartition(".")[2] in _TEXT_OPTIONS else tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def add_outputs(parser: argparse.ArgumentParser) -> None:
    """`--out` and `--plot`. Call `check_outputs` before the work, and `finish` after it."""
    parser.add_argument("--out", metavar="FILE.h5", help="save the result; `census show` prints it again")
    parser.add_argument("--plot", metavar="FILE", help="draw the result (.png, .pdf or .svg)")


def check_outputs(args: argparse.Namespace) -> None:
    from fem_diffusion.census.results import check_result_path

    if args.out:
        check_result_path(args.out)


def finish(args: argparse.Namespace, result: Any, plot: Callable[[Any], Any]) -> None:
    """Save, draw and print a result."""
    from fem_diffusion.report import style

    if args.out:
        result.save(args.out)
    if args.plot:
        style.save(plot(result), args.plot)
    emit_result(args, result)
