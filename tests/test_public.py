"""What users may rely on is listed in `public.txt`. Run this file to add new names; none may ever be taken out."""

import argparse
import ast
import dataclasses
import importlib
import inspect
import textwrap
import typing
from pathlib import Path

import fem_diffusion as fd
from fem_diffusion import cli
from fem_diffusion.study.data import Numerics

LISTED = Path(__file__).with_name("public.txt")
RETURNED = {
    "inference.results.comparison": ["Comparison", "StudyFits"],
    "inference.results.intervals": ["Bootstrap", "Posterior", "Profile"],
    "readers.draft.result": ["Draft"],
    "inference.results.effects": ["Effects"],
    "inference.results.user_likelihood": ["LogLikelihood"],
    "abundance.result": ["Abundance"],
    "design.results": ["Designs"],
    "diagnose.suggestions": ["Suggestions"],
    "diagnose.results": ["GoodnessOfFit"],
    "diagnose.parametric_bootstrap": ["ParametricBootstrap"],
    "predict.results": ["PredictedMap", "PredictedTable"],
    "predict.prediction": ["Prediction", "Scenario"],
    "results.estimates": ["Estimates"],
    "likelihood.reference": ["History", "Visit", "Whereabouts"],
}
"""The classes that public calls return and users never import, by module. They may move, but not change."""


def hidden(thing, argument):
    """The keywords that a function takes as `**argument`."""
    if typing.get_origin(argument.annotation) is typing.Unpack:
        (keywords,) = typing.get_args(argument.annotation)
        return sorted(keywords.__required_keys__ | keywords.__optional_keys__)
    if thing.__name__ == "with_mesh":
        return [field.name for field in dataclasses.fields(Numerics)]
    assert thing.__name__ == "ricker", f"say which keywords {thing.__qualname__} takes"
    return [name for name in inspect.signature(fd.census.RickerModel).parameters if name != "r"]


def arguments(name, thing):
    """Each argument, with its place if it may be given by place, and whether it may be left out."""
    for place, argument in enumerate(inspect.signature(thing).parameters.values()):
        if argument.kind == argument.VAR_KEYWORD:
            yield from (f"{name}({key}{end})" for key in hidden(thing, argument) for end in ("", "="))
        if argument.name != "self":
            yield f"{name}({argument.name}{'' if argument.kind == argument.KEYWORD_ONLY else f' {place}'})"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}=)"


def members(cls):
    """The public attributes that this package gives a class, those set by its methods included."""
    found = set()
    for base in cls.__mro__:
        if base.__module__.startswith("fem_diffusion"):
            found |= {*vars(base), *getattr(base, "__dataclass_fields__", ())}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    found |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return sorted(name for name in found if name[0] != "_")


def with_members(name, thing):
    yield name, thing
    if inspect.isclass(thing):
        yield from ((f"{name}.{member}", getattr(thing, member, None)) for member in members(thing))


def exported(prefix, module):
    own = [name for name, thing in vars(module).items() if getattr(thing, "__module__", "") == module.__name__]
    for name in getattr(module, "__all__", [name for name in own if name[0] != "_"]):
        thing = getattr(module, name)
        walk = exported if inspect.ismodule(thing) else with_members
        yield from walk(f"{prefix}.{name}", thing)


def public_things():
    """Every public function, class and member, by name."""
    things = dict(exported("fd", fd))
    for module, names in RETURNED.items():
        for name in names:
            things.update(with_members(name, getattr(importlib.import_module(f"fem_diffusion.{module}"), name)))
    return things


def called_by_users(thing):
    return thing.__name__ in ("Study", "RickerModel") if inspect.isclass(thing) else callable(thing)


def options(parser):
    for action in parser._actions:
        yield from (f"{parser.prog} {option}" for option in action.option_strings if option not in ("-h", "--help"))
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from options(command)


def surface():
    things = public_things()
    taken = (line for name, thing in things.items() if called_by_users(thing) for line in arguments(name, thing))
    return {*things, *taken, *options(cli._parser())}


def test_nothing_public_is_gone():
    assert set(LISTED.read_text().splitlines()) - surface() == set()


def test_nothing_is_public_by_accident():
    assert surface() - set(LISTED.read_text().splitlines()) == set()


if __name__ == "__main__":
    LISTED.write_text("\n".join(sorted(surface() | set(LISTED.read_text().splitlines()))) + "\n")
