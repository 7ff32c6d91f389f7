"""The command `init`: write a first study file."""

import argparse
import re
from typing import TYPE_CHECKING, Any

from fem_diffusion.cli.common import emit
from fem_diffusion.errors import InputError

if TYPE_CHECKING:
    from fem_diffusion.readers.draft import Draft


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
    """Write the study, check it, and say what to do next."""
    from fem_diffusion.readers.draft import Draft, copy_study, draft_study
    from fem_diffusion.readers.findings import counted

    if args.example is None:
        draft = draft_study(args.files or ["."], args.out)
    elif len(args.files) > 1 or (args.files and args.out):
        raise InputError("--example copies into one folder. Name it with --out, and give no files.")
    else:
        from fem_diffusion import examples

        folder = args.out or next(iter(args.files), args.example)
        draft = Draft(copy_study(examples.folder(args.example), folder), {}, [], ())
    summary, problems = _check(draft)
    lines = [f"Wrote {draft.path}.", *(f"  {kind}: {name}" for kind, name in draft.used.items())]
    if summary is not None:
        counts = (counted(summary[f"{noun}s"], noun) for noun in ("individual", "capture", "recapture", "site"))
        lines += ["", f"It passes `check`, with {', '.join(counts)}."]
    lists = {
        "Please confirm:": draft.doubts,
        "Not used:": draft.unused,
        "Notes:": summary["notes"] if summary else [],
        "It does not load yet:": problems,
    }
    for title, points in lists.items():
        if points:
            lines += ["", title, *(f"- {point}" for point in points)]
    name = f'"{draft.path}"' if re.search(r"[^\w./\\:-]", str(draft.path)) else draft.path
    lines += ["", f"Next: fem-diffusion check {name}{'' if problems else ' --plot map.png'}"]
    result = {"study": str(draft.path), "files": draft.used, "confirm": draft.doubts, "problems": problems}
    emit(args, result | {"unused": draft.unused, "check": summary}, "\n".join(lines))


def _check(draft: "Draft") -> tuple[dict[str, Any] | None, tuple[str, ...]]:
    """What `check` says of the study: its summary, or else its problems."""
    from fem_diffusion.api.study import Study

    if draft.problems:
        return None, draft.problems
    try:
        return Study.load(draft.path).check(), ()
    except InputError as error:
        return None, error.problems
