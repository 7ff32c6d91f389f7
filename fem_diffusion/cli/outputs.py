"""One check, before any work, of every file that a command would write."""

import argparse
import os
from collections.abc import Iterator
from itertools import combinations

from fem_diffusion.errors import InputError
from fem_diffusion.files import check_writable
from fem_diffusion.outputs import check_output, kind_by_name, same_file, with_named_files
from fem_diffusion.report.style import check_picture

_PICTURES = ("plot", "plot_maps", "draw_on_map")
_OPTIONS = ("out", "table", *_PICTURES, "save_mesh")
"""Every option, of any command, that names a file to write."""
_TABLES = {"tracks": "tracks table", "design": "design table", "census": "census table"}
_SELF_GUARDED = ("init", "merge")
"""These replace nothing: one writes only new files, and the other adds to a run's own."""


def add_overwrite(parser: argparse.ArgumentParser, command: str = "") -> None:
    """Tell each command its name, and give `--overwrite` to every one whose output could take another file's place."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, each in action.choices.items():
                add_overwrite(each, command or name)
    if not command:
        return
    parser.set_defaults(command_name=command)
    options = {action.dest for action in parser._actions}.intersection(_OPTIONS)
    options -= set(parser.get_default("batch_keys") or ())
    if options and command not in (*_SELF_GUARDED, "simulate"):
        text = "replace a file that is not an earlier output of the same kind (never an input)"
        parser.add_argument("--overwrite", action="store_true", help=text)


def _kind(command: str, option: str, path: str) -> str | None:
    named = kind_by_name(path)
    if option == "save_mesh":
        return "mesh"
    if option in _PICTURES:
        return "picture"
    if command == "fit":
        return "fit"
    if named == "table":
        return _TABLES.get(command, "prediction table" if command in ("predict", "scenario") else "estimates table")
    return named or command


def _given(args: argparse.Namespace) -> Iterator[str]:
    """Whatever on the command line may be the path of an input, also after NAME=."""
    for name, value in vars(args).items():
        if name not in (*_OPTIONS, "command_name"):
            for text in value if isinstance(value, list) else [value]:
                if isinstance(text, str):
                    yield from (text, text.partition("=")[2])


def _resumes(args: argparse.Namespace) -> bool:
    """Whether `--out` is a batch run's file. The run itself refuses any file but its own, which may be its input."""
    return "out" in getattr(args, "batch_keys", ()) and getattr(args, "replicates", None) != 0


def check_outputs(args: argparse.Namespace) -> list[str]:
    """Refuse an output that cannot be written, or would replace an input, another output or other work.

    Returns the paths that may now be written without asking again.
    """
    command = args.command_name
    cleared = []
    paths = {option: path for option in _OPTIONS if (path := getattr(args, option, None))}
    if not paths or command in _SELF_GUARDED:
        return []
    if command == "simulate":
        paths = {"out": os.path.join(args.out, "study.toml")}
    for (one, first), (other, second) in combinations(paths.items(), 2):
        if same_file(first, second):
            raise InputError(f"{second}: is given for both {_flag(one)} and {_flag(other)}. Give each its own name.")
    inputs = with_named_files(_given(args))
    for option, path in paths.items():
        if option == "out" and _resumes(args):
            check_writable(path)
        elif any(same_file(path, source) for source in inputs):
            raise InputError(
                f"{path}: is an input of this command, so {_flag(option)} may not replace it. It is untouched. "
                "Choose another name."
            )
        elif command != "simulate":  # which has a check of its own for a folder
            check_output(path, _kind(command, option, path), overwrite=getattr(args, "overwrite", False))
            cleared.append(path)
        if option in _PICTURES:
            check_picture(path)
    return cleared


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")
