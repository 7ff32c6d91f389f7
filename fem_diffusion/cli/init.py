"""The command `init`: write a first study file."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

from fem_diffusion.cli import progress
from fem_diffusion.cli.common import emit
from fem_diffusion.errors import InputError
from fem_diffusion.shell import as_argument, command_lines

if TYPE_CHECKING:
    from fem_diffusion.readers.draft import Draft


def register(subparsers: Any) -> None:
    """Add the command to the parser."""
    parser = subparsers.add_parser(
        "init",
        help="write a study file for your maps and tables, or copy an example",
        description="Ask a few questions about your maps and tables, and write a commented study file for them. "
        "Without a terminal it lists the questions, and its best guesses stand in until you answer them. "
        "It replaces no file but its own unedited draft.",
    )
    parser.add_argument("files", nargs="*", metavar="FILE", help="files or folders (default: this folder)")
    parser.add_argument(
        "--answer",
        action="append",
        default=[],
        metavar="ID=CHOICE",
        help="answer a question, or set any key of the study file; give it once for each",
    )
    parser.add_argument("--no-input", action="store_true", help="list the questions, even in a terminal")
    parser.add_argument("--example", metavar="NAME", help="copy a bundled example, such as meadows, instead")
    parser.add_argument(
        "--out",
        metavar="PATH",
        help="the study file (default: study.toml in the one folder named, else here), or the example's folder",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, with the open questions")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Write the study, check it, and say what to do next."""
    answers = _answers(args.answer)
    if args.example is not None and (len(args.files) > 1 or (args.files and args.out)):
        raise InputError("--example copies into one folder. Name it with --out, and give no files.")
    from fem_diffusion.api.interview import init

    in_terminal = all(stream is not None and stream.isatty() for stream in (sys.stdin, sys.stdout))
    ask = in_terminal and not (args.json or args.no_input)
    if ask:
        progress.clear()
    if args.example is None:
        draft = init(args.files or ".", out=args.out, answers=answers, ask=ask)
    else:
        draft = init(example=args.example, out=args.out or next(iter(args.files), None), answers=answers, ask=ask)
        args.files = [draft.path.parent]
        args.out = None
    was_shown = ask and bool(draft.used)  # An interview ends with the summary.
    emit(args, draft.to_dict(), ("" if was_shown else f"{draft}\n") + f"\n{_next_step(args, draft)}")


def _answers(given: list[str]) -> dict[str, str]:
    """Each --answer by its id. Of two for one question, the later holds."""
    answers = {}
    for text in given:
        id, sign, choice = text.partition("=")
        if not sign or not id.strip():
            raise InputError(f"--answer {text}: write the question's id and your choice, as in sites.radius=20.")
        answers[id.strip()] = choice
    return answers


def _next_step(args: argparse.Namespace, draft: "Draft") -> str:
    from fem_diffusion.readers.draft.questions import printable

    study = as_argument(draft.path)
    if not draft.questions:
        command = ["fit", study] if draft.passes and draft.map else ["check", study]
        plot = ["--plot", "map.png"] if draft.passes and not draft.map else []
        return f"Next: {command_lines(['fem-diffusion', *command, *plot])}"
    words = ["fem-diffusion", "init", *map(as_argument, args.files), *(["--out", study] if args.out else [])]
    for id, answer in draft.answers.items():
        words += ["--answer", f"{id}={' '.join(printable(answer).split())}"]
    return (
        "Run this in a terminal to be asked, or add --answer ID=CHOICE for each question.\n"
        f"Next: {command_lines(words)}"
    )
