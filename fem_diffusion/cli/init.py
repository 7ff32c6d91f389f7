"""The command `init`: write a first study file."""

import argparse
import shlex
from typing import Any

from fem_diffusion.cli.common import emit
from fem_diffusion.errors import InputError


def register(subparsers: Any) -> None:
    """Add the command to the parser."""
    parser = subparsers.add_parser(
        "init",
        help="write a study file for your maps and tables, or copy an example",
        description="Look at your maps and tables, and write a commented study file for them. Nothing is overwritten.",
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="files or folders (default: this folder)")
    parser.add_argument("--example", metavar="NAME", help="copy a bundled example, such as meadows, instead")
    parser.add_argument(
        "--out",
        metavar="PATH",
        help="the study file (default: study.toml in the one folder named, else here), or the example's folder",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Write the study, and say what to do next."""
    from fem_diffusion.readers.draft import Draft, copy_study, draft_study

    if args.example is None:
        draft = draft_study(args.files or ["."], args.out)
    elif len(args.files) > 1 or (args.files and args.out):
        raise InputError("--example copies into one folder. Name it with --out, and give no files.")
    else:
        from fem_diffusion import examples

        folder = args.out or next(iter(args.files), args.example)
        draft = Draft(copy_study(examples.folder(args.example), folder), {}, [], ())
    lines = [f"Wrote {draft.path}.", *(f"  {kind}: {name}" for kind, name in draft.used.items())]
    for title, points in (("Please confirm:", draft.doubts), ("It does not load yet:", draft.problems)):
        if points:
            lines += ["", title, *(f"- {point}" for point in points)]
    lines += ["", f"Next: fem-diffusion check {shlex.quote(str(draft.path))}"]
    result = {"study": str(draft.path), "files": draft.used, "confirm": draft.doubts, "problems": draft.problems}
    emit(args, result, "\n".join(lines))
