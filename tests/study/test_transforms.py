"""A transform is the column that a user would make by hand, and a term that cannot be estimated is named."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import small_records, small_study

import fem_diffusion as fd
from fem_diffusion.study.data import Model
from fem_diffusion.study.design import Design
from fem_diffusion.study.formula import parse
from fem_diffusion.study.stored import as_fitted

ANIMALS = 60
WING = np.random.default_rng(0).choice(np.arange(20.0, 27.0), ANIMALS)
KNOTS = np.quantile(WING, [0, 0.5, 1])


def by_hand(wing):
    """Each transform's columns. The natural spline is by truncated powers (Hastie et al. 2009, Eq. 5.4)."""
    cubes = [
        (np.maximum(wing - knot, 0) ** 3 - np.maximum(wing - KNOTS[-1], 0) ** 3) / (KNOTS[-1] - knot)
        for knot in KNOTS[:2]
    ]
    return {
        "wing": wing,
        "logged": np.log(wing),
        "root": np.sqrt(wing),
        "scaled": (wing - WING.mean()) / WING.std(ddof=1),
        "square": wing**2,
        "spline": cubes[0] - cubes[1],
        "wave": np.sin(2 * np.pi * wing / 12),
        "large": 1.0 * (wing > 23),
    }


@pytest.fixture(scope="module")
def study():
    captures, _ = small_records(ANIMALS)
    animal = captures["individual"].str[1:].astype(int).to_numpy()
    columns = {name: column[animal] for name, column in by_hand(WING).items()}
    more = {"mm": 10 * WING[animal] + 1e7, "one": 0.3, "epoch": 2010.0 + animal % 9, "kind": captures["sex"] + "s"}
    return small_study(ANIMALS, captures=captures.assign(**columns, **more, brood=np.array([*"abcd"])[animal % 4]))


def design_of(study, **rules):
    return Design(study._data, Model(**rules), "m")


@pytest.mark.parametrize(
    ("typed", "made"),
    [
        ("log(wing)", "logged"),
        ("sqrt(wing) * sex", "root * sex"),
        ("scale(wing) - 1", "scaled - 1"),
        ("wing + I(wing^2)", "wing + square"),
        ("poly(wing, 2)", "wing + square"),
        ("poly(wing, degree = 2, raw = TRUE)", "wing + square"),
        ("splines::ns(wing, df = 2)", "wing + spline"),
        ("sin(2*pi*wing/12) + I(wing > 23)", "wave + large"),
    ],
)
def test_a_transform_gives_the_rates_and_predictions_of_the_column_made_by_hand(study, typed, made):
    own = design_of(study, mu=f"~ {typed}")
    other = design_of(study, mu=f"~ {made}")
    assert own.size == other.size

    def per_animal(design):
        return design.matrix("mu")[design.linear["mu"].index[design.first_group, 0, 0]]

    theta = np.random.default_rng(1).normal(size=own.size)
    same = np.linalg.lstsq(per_animal(other), per_animal(own) @ theta)[0]
    assert per_animal(other) @ same == pytest.approx(per_animal(own) @ theta)
    for wing in (21.4, 30.0):
        new = {name: float(value) for name, value in by_hand(np.float64(wing)).items()} | {"sex": "male"}
        ours, theirs = (
            design.values(coefficients, {name: new[name] for name in design.formula_columns("mu")}).mu
            for design, coefficients in ((own, theta), (other, same))
        )
        assert ours == pytest.approx(theirs)


def test_a_fit_with_a_transform_and_an_offset_is_that_of_the_columns_made_by_hand(study):
    typed, made, shifted = (
        study.fit(D=8000, k=0.15, mu=0.15, p=rule)
        for rule in ("~ log(wing)", "~ logged", "~ log(wing) + offset(2 * log(wing))")
    )
    assert [made.loglik, shifted.loglik] == pytest.approx([typed.loglik] * 2, abs=1e-3)
    slopes = [fit.coefficients[1]["estimate"] for fit in (typed, made, shifted)]
    assert slopes == pytest.approx([slopes[0], slopes[0], slopes[0] - 2], abs=0.05)
    assert shifted.values({"wing": 22.5})["p"] == pytest.approx(made.values({"logged": np.log(22.5)})["p"], rel=0.01)


def test_poly_has_the_columns_that_r_gives(study):
    predictor = design_of(study, mu="~ poly(wing, 3)").linear["mu"]
    columns = predictor.rows(pd.DataFrame({"wing": WING})) @ np.linalg.inv(predictor.contrasts)
    assert columns.T @ columns == pytest.approx(np.diag([ANIMALS, 1, 1, 1]), abs=1e-8)
    assert (columns[WING.argmax()] > 0).all()


def test_another_study_gets_the_transform_that_was_fitted(study):
    design = design_of(study, mu="~ scale(wing)")
    theta = np.random.default_rng(2).normal(size=design.size)
    records = study._data.records
    larger = replace(study._data, records=replace(records, individuals=records.individuals.assign(wing=WING + 5)))
    other = Design(larger, design.model, "m")
    slope = (design.linear["mu"].contrasts @ theta[design.slices["mu"]])[1]
    assert design.rates_for(other, theta).mu == pytest.approx(design.rates(theta).mu + slope * 5 / WING.std(ddof=1))


def test_nested_groups_have_an_effect_at_each_level(study):
    effects = design_of(study, mu="~ (1 | sex/brood)").effects
    assert [(effect.name, len(effect.levels)) for effect in effects] == [("sex", 2), ("sex:brood", 4)]


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("log(wing - 20)", "no finite value where wing is 20"),
        ("log(sex)", "needs numbers"),
        ("poly(wing, 7)", "Lower its degree"),
        ("scale(one)", "only one value"),
        ("wing^2", r"I\(x\^2\)"),
        ("log(poly(wing, 2))", "inside another function"),
        ("I(eval(wing))", "run no code"),
        ("sex:offset(wing)", "a term of its own"),
        ("scale(wing * time)", "one table"),
    ],
)
def test_a_transform_without_a_meaning_is_refused(study, rule, cause):
    with pytest.raises(fd.InputError, match=cause):
        design_of(study, mu=f"~ {rule}")


WORDS = [
    *"+-*/^:(),|=10",
    "wing",
    "sex",
    "time",
    "2",
    "log(",
    "I(",
    "poly(",
    "ns(",
    "scale(",
    "offset(",
    "c(",
    "knots",
    "T",
]


@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(["", "log(", "I(", "poly(wing,", "ns(wing,", "scale(wing,"]),
    st.lists(st.sampled_from(WORDS), max_size=5),
)
def test_any_formula_is_refused_or_can_be_written_back(study, start, words):
    text = f"~ {start} {' '.join(words)} {')' * bool(start)}"
    try:
        design = design_of(study, mu=text)
    except fd.InputError:
        return
    assert np.isfinite(design.rates(np.ones(design.size)).mu).all()
    assert parse(str(parse(text, "")), "").terms == parse(text, "").terms


@pytest.mark.parametrize(
    ("rules", "aliased"),
    [
        ({"mu": "~ sex + kind"}, [("kind", ("sex",))]),
        ({"mu": "~ wing + mm"}, [("mm", ("wing",))]),
        ({"mu": "~ mm + wing"}, [("wing", ("mm",))]),
        ({"mu": "~ one"}, [("one", ())]),
        ({"mu": "~ sex * brood"}, [("brood", ("sex",)), ("sex:brood", ())]),
        ({"k": "~ habitat + cover"}, [("cover", ("habitat",))]),
        ({"D": "~ cover + in_site", "k": "~ habitat * sex * wing", "p": "~ 0 + site:sex", "mu": "~ site * sex"}, []),
        ({"mu": "~ epoch + I(epoch^2) + I(epoch^3)", "D": "~ mm * epoch * time"}, []),
        ({"classes": 3, "D": "~ class * wing", "share": "~ sex + wing"}, []),
    ],
)
def test_a_term_that_cannot_be_estimated_is_named(study, rules, aliased):
    design = design_of(study, **rules)
    found = [(one.term, one.confounded_with) for terms in design.aliased.values() for one in terms]
    assert [term for term, _ in found] == [term for term, _ in aliased]
    assert all(
        others == expected for (term, others), (_, expected) in zip(found, aliased, strict=True) if ":" not in term
    )
    assert [warning.kind for warning in design.warnings] == ["not_determined"] * len(aliased)


def test_a_covariate_that_drops_out_of_k_is_named(study):
    assert "sex is left out" in design_of(study, k="~ cover + sex").warnings[0]


def test_a_prediction_that_needs_a_dropped_term_is_refused(study):
    design = design_of(study, mu="~ sex + kind")
    theta = np.zeros(design.size)
    assert design.values(theta, {"sex": "male", "kind": "males"}).mu == pytest.approx(1)
    with pytest.raises(fd.InputError, match="kind cannot be told apart from sex"):
        design.values(theta, {"sex": "male", "kind": "females"})


@pytest.mark.parametrize(("rule", "now"), [("~ 0 + wing + 1", 2), ("~ mm + I(mm^2)", 3)])
def test_a_stored_fit_keeps_the_columns_that_its_release_gave_it(study, rule, now):
    model = Model(D=8000, p=0.4, mu=rule)
    assert as_fitted(study._data, model, "m", now) is model
    assert Design(study._data, as_fitted(study._data, model, "m", now - 1), "m").size == now - 1


def test_a_missing_day_is_asked_for_as_a_user_would_type_it(study):
    design = design_of(study, mu="~ time")
    with pytest.raises(fd.InputError, match=r"mu changes with the day.*--where time=1 \(to 7\)"):
        design.values(np.zeros(design.size))
