"""A Sphinx extension that writes the sidebar, and the reference from the docstrings and the commands' help.

A line `<!-- generated: WHAT -->` in a page is replaced. WHAT is `commands`, or a pattern for public names.
The short tables of `reference_tables` are written afresh too.
"""

import argparse
import inspect
import re
from collections.abc import Iterator
from typing import Any

import reference_tables
from test_public import called_by_users, members, public_things

from fem_diffusion import cli

EVERY_COMMAND = ("--help", "--json", "--quiet", "--threads", "--overwrite")
"""The options that commands.md describes once."""


def setup(app: Any) -> dict[str, bool]:
    app.add_config_value("navigation", {}, "env")
    app.connect("source-read", fill_in)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    return {"parallel_read_safe": True}


def keep_colons(app: Any, what: str, name: str, thing: object, options: object, lines: list[str]) -> None:
    """Napoleon takes the words before a colon for a type. Ours are part of a sentence, so it is given an empty type."""
    for number, line in enumerate(lines):
        opens_attribute = number == 0 and what in ("property", "attribute")
        if line and (opens_attribute or lines[number - 1] == "Returns:"):
            lines[number] = re.sub(r"^ *", r"\g<0>: ", line)


def fill_in(app: Any, page: str, source: list[str]) -> None:
    def generated(marker: re.Match[str]) -> str:
        return "\n".join(commands(cli._parser()) if marker[1] == "commands" else names(marker[1]))

    text = re.sub(r"^<!-- generated: (.*) -->$", generated, reference_tables.refreshed(source[0]), flags=re.M)
    if page == "index":
        for caption, pages in app.config.navigation.items():
            text += contents(pages, caption)
    elif below := re.findall(rf"\]\(({page}-[\w-]+)\.md", text):
        text += contents(list(dict.fromkeys(below)))
    source[0] = text


def contents(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def names(pattern: str) -> Iterator[str]:
    """Autodoc's directive for each public function and class whose name matches, with its public members only."""
    things = public_things()
    for name, thing in things.items():
        is_member = name.rpartition(".")[0] in things
        if is_member or not callable(thing) or not re.fullmatch(pattern, name):
            continue
        path = f"{thing.__module__}.{thing.__name__}"
        yield f"## {name}\n\n```{{eval-rst}}"
        if inspect.isclass(thing):
            yield f".. autoclass:: {path}{'' if called_by_users(thing) else '()'}"
            described = re.findall(r"^    (\w+):", inspect.getdoc(thing).partition("Attributes:")[2], re.M)
            if others := [member for member in members(thing) if member not in described]:
                yield f"   :members: {', '.join(others)}\n   :undoc-members:"
        else:
            yield f".. autofunction:: {name.replace('fd.', 'fem_diffusion::', 1)}"
        yield "   :no-index-entry:\n```\n"


def commands(parser: argparse.ArgumentParser) -> Iterator[str]:
    """A section for each command, with a table of its arguments."""
    groups = [action for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    for group in groups:
        for command in group.choices.values():
            yield from commands(command)
    if groups:
        return
    formatter = parser._get_formatter()
    own = [action for action in parser._actions if action.help != argparse.SUPPRESS]
    own = [action for action in own if not set(action.option_strings) & set(EVERY_COMMAND)]
    own.sort(key=lambda action: bool(action.option_strings))
    needed = [formatter._format_action_invocation(action) for action in own if action.required and action.nargs != "*"]
    yield f"## {parser.prog.removeprefix('fem-diffusion ')}\n\n{escaped(parser.description or '')}\n"
    yield f"```sh\n{' '.join([parser.prog, *needed])} [options]\n```\n\n| Argument | Meaning |\n|---|---|"
    for action in own:
        written = formatter._format_action_invocation(action).replace("|", r"\|").replace(",", ", ")
        yield f"| `{written}` | {escaped(formatter._expand_help(action)) if action.help else ''} |"
    yield ""


def escaped(text: str) -> str:
    """Plain text as Markdown. Options become code, which keeps their two hyphens from being set as a dash."""
    return re.sub(r"--[\w-]+", r"`\g<0>`", re.sub(r"([\\`*_|<\[])", r"\\\1", text))
