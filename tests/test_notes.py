"""Notes carry their weight and their mends."""

import pickle

from fem_diffusion.errors import InputError, kind_of
from fem_diffusion.notes import Mend, level_of, mends_of, problem, rule_mends, warning


def test_a_mend_sets_keys_beside_a_bare_name_and_keeps_those_that_are_there():
    tables = {"data": {"captures": ["a.csv", {"file": "b.csv", "ignore": "net", "columns": {"site": "plot"}}]}}
    changes = {
        "data.captures[1].decimal": ",",
        "data.captures[2].ignore": ["a.b"],
        "data.captures[2].columns": {"time": "day"},
    }
    assert Mend("", changes).applied(tables)["data"]["captures"] == [
        {"file": "a.csv", "decimal": ","},
        {"file": "b.csv", "ignore": ["net", "a.b"], "columns": {"site": "plot", "time": "day"}},
    ]
    assert tables["data"]["captures"][0] == "a.csv"


def test_a_mend_takes_the_value_that_it_asks_for():
    assert Mend("", {"data.snap": 20}, asks="metres").answered(7).applied({}) == {"data": {"snap": 7}}


def test_mends_survive_an_error_and_a_pickle():
    error = InputError(problem("wrong", *rule_mends("ids", exact="Two animals")), "plain")
    first, second = pickle.loads(pickle.dumps(error)).problems
    assert mends_of(first) == (Mend("Two animals", {"data.ids": "exact"}),) and mends_of(second) == ()
    note = pickle.loads(pickle.dumps(warning("odd", kind="wild_value")))
    assert (note, level_of(note), kind_of(note)) == ("odd", "warning", "wild_value")
