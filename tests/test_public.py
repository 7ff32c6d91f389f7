"""What users may rely on is listed in `public.txt`. Run this file to add new names; none may ever be taken out."""

import argparse
import inspect
from pathlib import Path

import fem_diffusion as fd
from fem_diffusion import cli

LISTED = Path(__file__).with_name("public.txt")


def entry(name, thing):
    """A name, and each argument with its place if it may be given by place."""
    yield name
    if callable(thing):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            if argument.name != "self":
                yield f"{name}({argument.name}{'' if argument.kind == argument.KEYWORD_ONLY else f' {place}'})"


def python_names(prefix, module):
    own = [name for name, thing in vars(module).items() if getattr(thing, "__module__", "") == module.__name__]
    for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from python_names(f"{prefix}.{name}", thing)
            continue
        built_by_users = not inspect.isclass(thing) or name in ("Study", "RickerModel")
        yield from entry(f"{prefix}.{name}", thing if built_by_users else None)
        if inspect.isclass(thing) and not issubclass(thing, BaseException):
            for member in {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}:
                if member[0] != "_":
                    yield from entry(f"{prefix}.{name}.{member}", getattr(thing, member, None))


def options(parser):
    for action in parser._actions:
        yield from (f"{parser.prog} {option}" for option in action.option_strings if option not in ("-h", "--help"))
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from options(command)


def surface():
    return {*python_names("fd", fd), *options(cli._parser())}


def test_nothing_public_is_gone_and_nothing_is_public_by_accident():
    assert surface() == set(LISTED.read_text().splitlines())


if __name__ == "__main__":
    LISTED.write_text("\n".join(sorted(surface() | set(LISTED.read_text().splitlines()))) + "\n")
