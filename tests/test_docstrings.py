"""All that is public says what it takes and what it returns, and has an example that runs.

Besides `fd`, an example may use the names in `Given`.
"""

import doctest
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest
from studies import small_study
from test_public import called_by_users, hidden, public_things

import fem_diffusion as fd

STORED = Path(__file__).parent / "inference" / "format_1"
THINGS = {thing: name for name, thing in public_things().items() if callable(thing)}
each_thing = pytest.mark.parametrize("thing", THINGS, ids=THINGS.values())
pytestmark = pytest.mark.filterwarnings("ignore::fem_diffusion.ResultWarning")


class Given:
    """A small simulated study and its results, each made when an example first names it."""

    study = cached_property(lambda self: small_study(time_unit="day"))
    fit = cached_property(lambda self: self.study.fit())
    history = cached_property(lambda self: self.study.follow(at=self.fit, release="A"))
    bootstrap = cached_property(lambda self: fd.load_results(STORED / "begun_bootstrap.h5"))
    posterior = cached_property(lambda self: fd.load_results(STORED / "begun_posterior.h5"))
    profile = cached_property(lambda self: fd.load_results(STORED / "profile.h5"))
    comparison = cached_property(lambda self: fd.load_results(STORED / "comparison.h5"))
    many = cached_property(lambda self: fd.fit_many({"north": self.study}, workers=1))
    goodness = cached_property(lambda self: self.fit.goodness_of_fit(simulations=99))
    suggestions = cached_property(lambda self: self.fit.suggest(terms=["site_p"], workers=1))
    designs = cached_property(lambda self: self.study.design(self.fit))
    prediction = cached_property(lambda self: self.fit.predict())
    density = cached_property(lambda self: self.prediction.density(2, release="A"))
    scenario = cached_property(lambda self: self.prediction.scenario(convert={"wood": "field"}))

    @cached_property
    def synchrony(self):
        sites = {"site": list("ABCDEF"), "x": [0, 1e3, 3e3, 7e3, 12e3, 30e3], "y": [0] * 6}
        truth = {"r": 0.4, "K": 800, "sigma2": 0.04, "rho0": 0.7, "rho_inf": 0.1, "scale": 5000}
        counts = fd.census.simulate_synchrony(sites, censuses=60, demographic_variance=1, **truth)
        return fd.census.fit_synchrony(counts, sites=sites, demographic_variance=1, replicates=20, workers=1)


@pytest.fixture(scope="module")
def given():
    return Given()


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?\n)*)", text + "\n", re.M)
    return found[1] if found else ""


def taken(thing):
    """Its arguments' names. Keywords that are passed on may be described one by one, or as `**name`."""
    for argument in inspect.signature(thing).parameters.values():
        if argument.kind == argument.VAR_KEYWORD:
            yield from () if f"    **{argument.name}: " in (thing.__doc__ or "") else hidden(thing, argument)
        elif argument.name != "self":
            yield argument.name


def lacks(thing):
    """What a docstring leaves out."""
    text = inspect.getdoc(thing) or ""
    if ">>>" not in section(text, "Example"):
        yield "an example"
    if called_by_users(thing):
        described = re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", section(text, "Args"), re.M)))
        yield from (f"the argument {name}" for name in taken(thing) if name not in described)
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation and not section(text, "Returns"):
        yield "what it returns"


@each_thing
def test_it_is_documented(thing):
    assert list(lacks(thing)) == []


def test_an_undocumented_argument_is_noticed():
    def spread(D, mu) -> float:
        """How far animals go, given mu.

        Args:
            D: Diffusion, whose partner is
                mu: mortality.
        """

    assert list(lacks(spread)) == ["an example", "the argument mu", "what it returns"]


def test_every_property_is_described():
    kinds = property | cached_property
    assert [name for name, thing in public_things().items() if isinstance(thing, kinds) and not thing.__doc__] == []


@each_thing
def test_its_example_runs(thing, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", {"fd": fd}, THINGS[thing], None, 0)
    code = "".join(step.source for step in example.examples)
    used = set(re.findall(r"(?<![\w.\"])(\w+)\b(?! ?=[^=])", code)) - set(re.findall(r"^(\w+) =", code, re.M))
    example.globs |= {name: getattr(given, name) for name in used if name[0] != "_" and hasattr(Given, name)}
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(example, out=report.append)
    assert not report, "".join(report)
