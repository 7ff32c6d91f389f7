"""Formulas mean what they do in R, and run nothing."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_diffusion import InputError
from fem_diffusion.study.formula import parse


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("~ 1", [""]),
        ("~a+b", ["", "a", "b"]),
        ("~ a * b", ["", "a", "b", "a:b"]),
        ("~ a:b + b:a + a", ["", "a", "a:b"]),
        ("~ (a + b) * c", ["", "a", "b", "c", "a:c", "b:c"]),
        ("~ a * b * c", ["", "a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]),
        ("~ 0 + a", ["a"]),
        ("~ a - 1", ["a"]),
        ("~ `wing length` + factor(year)", ["", "wing length", "year"]),
    ],
)
def test_terms_expand_as_in_r(text, terms):
    assert [":".join(term) for term in parse(text, "here").terms] == terms


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("habitat", "does not begin with ~"),
        ("~ a +", "ends too early"),
        ("~ system(area)", "formulas run no code"),
        ("~ (a", "closing bracket"),
        ("~ a b", "unexpected 'b'"),
        ("~ 0", "no terms"),
        ("~ " + "*".join("abcdefghijklmnopqrstuvwxyz"), "more than 200 terms"),
        ("~ " + "(" * 500, "nests"),
    ],
)
def test_a_bad_formula_is_refused_with_its_place_and_cause(text, cause):
    with pytest.raises(InputError, match=f"models.A.k: .*{cause}"):
        parse(text, "models.A.k")


@settings(max_examples=300, derandomize=True, database=None)
@given(st.text("ab10 +-*:()`~.", max_size=14))
def test_any_text_gives_distinct_terms_or_a_refusal(text):
    try:
        terms = parse("~" + text, "here").terms
    except InputError as error:
        assert "here: the formula" in str(error)
    else:
        assert 0 < len(terms) == len(set(map(frozenset, terms)))
