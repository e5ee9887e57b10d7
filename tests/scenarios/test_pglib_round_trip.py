"""Days that are written as pglib files, perhaps edited, and imported again."""

import json

import pytest

import fcuc_bench as fb
from fcuc_bench.exports.formats import pglib_document
from fcuc_bench.scenarios import import_pglib
from tests.support.helpers import day_of, system_of, unit

TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))


def pglib_file(path, day, change=lambda document: None):
    """Write a day as a pglib file, after `change` has edited its document in place."""
    document = pglib_document(day)
    change(document)
    path.write_text(json.dumps(document), encoding="utf-8")
    return path


def test_pglib_states_go_by_name_whatever_the_files_order(tmp_path):
    day = day_of(TRIO, [9, 12], initial_hours=[3, -5, 7], initial_mw=[9, 0, 4])

    def reverse(document):
        document["thermal_generators"] = dict(reversed(document["thermal_generators"].items()))

    files = pglib_file(tmp_path / "a.json", day), pglib_file(tmp_path / "b.json", day, reverse)
    for imported in import_pglib("mine", files).scenarios.values():
        assert (imported.initial_hours.tolist(), imported.initial_mw.tolist()) == ([3, -5, 7], [9, 0, 4])


def test_the_two_rts_instances_import_together_as_they_do_alone(shared):
    july, august = sorted((shared / "pglib-uc").glob("*.json"))
    states = []
    for files in ([july, august], [august]):
        day = import_pglib("rts", files).scenarios[august.stem]
        states.append(
            dict(zip(day.system.unit_names, zip(day.initial_hours, day.initial_mw, strict=True), strict=True))
        )
    assert states[0] == states[1]


@pytest.mark.parametrize("name", ["la-palma-ultracap/day-200", "la-palma-battery/day-100", "la-palma-weeks/week-03"])
def test_a_pglib_export_comes_back_with_its_scores(tmp_path, name):
    day = fb.load_scenario(name)
    back = import_pglib("back", pglib_file(tmp_path / "a.json", day), dynamics=day.system.name).scenarios["a"]
    assert (back.system.stores, back.system.hourly_trips) == (day.system.stores, day.system.hourly_trips)
    assert (back.realise(1, True).in_service == day.realise(1, True).in_service).all()
    schedule_mw = fb.solve(day, "priority-list").schedule
    assert fb.score(back, schedule_mw).total_cost_eur == pytest.approx(fb.score(day, schedule_mw).total_cost_eur)


def test_pglib_keys_that_are_unknown_and_starts_before_the_first_lag(tmp_path):
    day = day_of(TRIO, [9, 12], [1, 1])
    path = tmp_path / "a.json"
    pglib_file(path, day, lambda d: d.update(renewable_generator=d.pop("renewable_generators")))
    with pytest.raises(fb.InputError, match=r"unknown key 'renewable_generator'. Did you mean 'renewable_generators'"):
        import_pglib("mine", path)
    pglib_file(path, day, lambda d: d["thermal_generators"]["A"].update(colour=1))
    assert import_pglib("mine", path).warnings == ("Keys that the format does not have were left out: 'colour'.",)
    steps = [{"lag": 3, "cost": 1}, {"lag": 5, "cost": 9}]
    (warning,) = import_pglib(
        "mine", pglib_file(path, day, lambda d: d["thermal_generators"]["B"].update(startup=steps))
    ).warnings
    assert "pglib's model charges the coldest" in warning
    assert warning.endswith(": B.")
