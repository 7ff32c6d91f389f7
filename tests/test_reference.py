"""Every kind of warning, limit, key and option has its line in the manual, and the lines are the code's own."""

import argparse
import ast
import re
from pathlib import Path

from fem_diffusion import cli, errors, limits
from fem_diffusion.readers import reference
from scripts import refresh_docs

ROOT = Path(__file__).parents[1]


def manual(page):
    return (ROOT / "docs" / f"{page}.md").read_text("utf-8")


def test_the_generated_tables_are_up_to_date():
    assert list(refresh_docs.stale_reference()) == [], "run: python scripts/refresh_docs.py --reference"


def kinds_named(argument):
    """The kind that is given, or both of `"one" if ... else "other"`."""
    if isinstance(argument, ast.IfExp):
        return kinds_named(argument.body) | kinds_named(argument.orelse)
    return {argument.value} if isinstance(argument, ast.Constant) else set()


def test_every_kind_of_warning_in_use_has_its_line():
    used = set()
    for path in (ROOT / "fem_diffusion").rglob("*.py"):
        source = path.read_text("utf-8")
        for node in ast.walk(ast.parse(source)) if re.search(r"(Caution|warn|warning)\(", source) else ():
            match node:
                case ast.Call(ast.Name("Caution"), [kind, *_]):
                    used |= kinds_named(kind)
                case ast.Call(ast.Name("warning") | ast.Attribute(_, "warn"), _, keywords):  # a reader's
                    used.update(*(kinds_named(keyword.value) for keyword in keywords if keyword.arg == "kind"))
    assert {"boundary", "time_zone"} <= used
    assert used - set(errors.KINDS) == set()
    assert [kind for kind in errors.KINDS if f"| `{kind}` |" not in manual("warnings")] == []


def test_every_limit_has_its_line():
    values = [value for name, value in vars(limits).items() if name.isupper()]
    assert [value for value in values if f"| {value:,} |" not in manual("limits")] == []


def test_every_key_has_its_line_in_its_section():
    sections = {text.partition("\n")[0]: text for text in manual("keys").split("\n## ")[1:]}
    for section, keys in reference.KEYS.items():
        text = sections[reference.SECTIONS[section]]
        assert [key.name for key in keys if not key.meaning or f"| `{key.name}` |" not in text] == []


def arguments(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from arguments(command)
        else:
            yield parser.prog, action


def test_every_option_has_its_help():
    """That is its line in the manual."""
    assert [(command, action.dest) for command, action in arguments(cli._parser()) if not action.help] == []
