"""What the catalogue says of each method is true: its functions, its options and what it does with stores."""

import dataclasses
from itertools import product

import pytest

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import METHODS
from tests.support.helpers import battery, day_of, load_first_hours, system_of, ultracapacitor, unit


@pytest.mark.parametrize("method", METHODS)
def test_every_entry_names_functions_that_exist_and_one_way_to_run(method):
    entry = METHODS[method]
    entry.import_functions()
    assert [entry.formulation, entry.solve, entry.policy].count(None) == 2


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_each_system_and_option_or_refuses_with_a_reason(method):
    plain = system_of(*(unit(name, inertia_s=3, a1_s=9) for name in "ABCD"), peak_demand_mw=25)
    ramped = dataclasses.replace(plain, units=[dataclasses.replace(u, ramp_up_mw_per_h=7) for u in plain.units])
    stored = [
        dataclasses.replace(system, stores=stores)
        for system, stores in ((plain, [battery()]), (ramped, [battery(), battery(name="Second"), ultracapacitor()]))
    ]
    cases = [load_first_hours("la-palma/day-200", 1), *(day_of(system, [9, 11]) for system in (plain, ramped, *stored))]
    solved_some = False
    for day, option in product(cases, [None, "estimator", "secure", "drop_hz"]):
        values = {"estimator": fb.load_estimator(day.system, "certified"), "secure": lambda mw: mw < 99, "drop_hz": 3}
        options = {option: values[option]} if option else {}
        if option and option not in METHODS[method].takes:
            with pytest.raises(fb.InputError, match=f"uses no {option}. These do"):
                fb.solve(day, method, **options)
            continue
        try:
            solution = fb.solve(day, method, **options)
        except fb.InputError as refusal:
            reasons = {
                "corrective-tree": "La Palma alone",
                "ppo": "trained for",
                "ppo-dispatch": "trained for",
                "learned": "needs a model",
                "relay-steps": "has none",
                "tobit-literal": "only a line",
            }
            refuses_stores = day.system.stores and METHODS[method].stores == "refused"
            assert ("which has stores: " if refuses_stores else reasons[method]) in str(refusal)
            continue
        assert solution.schedule.shape == (day.hours, len(day.system.column_names))
        if day.system.stores:
            assert METHODS[method].stores != "refused"
            assert METHODS[method].stores != "idle" or not solution.schedule[:, 4:].any()
        assert fb.score(day, solution.schedule).violations == []
        solved_some = True
    assert solved_some
