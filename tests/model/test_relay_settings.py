"""Relay settings fit the nominal frequency, and a block is one block however its name is typed."""

import dataclasses
import json

import pytest

import fcuc_bench as fb
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports.archive import load_import, save_import
from fcuc_bench.studies.relay_tuning.settings import build_scheme, with_blocks
from tests.support.helpers import day_of, system_of, unit

LA_PALMA = fb.load_system("la-palma")
LIMITS_60_HZ = {"rocof_hz_per_s": 2.5, "lowest_hz": 57, "sustained_hz": 58, "sustained_s": 2}
AT_60_HZ = """
format_version = 1
extends = "la-palma"
nominal_hz = 60.0
limits = { rocof_hz_per_s = 2.5, lowest_hz = 57.0, sustained_hz = 58.0, sustained_s = 2.0 }
"""


def stage(block, frequency_hz, demand_pct=10):
    return {"block": block, "demand_pct": demand_pct, "frequency_hz": frequency_hz, "delay_s": 0.1, "breaker_s": 0.1}


def island(**changes):
    return system_of(unit("A"), unit("B"), **changes)


def test_a_60_hz_file_may_not_inherit_the_relays_of_a_50_hz_island(tmp_path):
    path = tmp_path / "sixty.toml"
    path.write_text(AT_60_HZ, encoding="utf-8")
    with pytest.raises(InputError, match=r"sixty.toml: relay block '2101': its stage at 48.81 Hz can never act"):
        fb.load_system(path)
    path.write_text(AT_60_HZ + "relays = []", encoding="utf-8")
    assert fb.load_system(path).nominal_hz == 60


def test_a_sweep_of_the_nominal_frequency_is_refused_by_the_relay_that_cannot_act(tmp_path):
    with pytest.raises(InputError, match="nominal_hz = 60: relay block '2101'"):
        fb.bench(["priority-list"], [fb.load_scenario("la-palma/day-017")], sweep="nominal_hz=50,60", out=tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nominal_hz": 60}, "limits: lowest_hz is 47, which does not fit a nominal_hz of 60"),
        ({"nominal_hz": 60, "limits": LIMITS_60_HZ, "protection": {"under_hz": 47.5}}, "under_hz is 47.5"),
        ({"nominal_hz": 60, "limits": LIMITS_60_HZ, "relays": [stage("a", 53.9)]}, "'a'.*blacks out at 54 Hz"),
        ({"protection": {"over_hz": 62}}, "over_hz is 62"),
        ({"limits": LIMITS_60_HZ, "relays": [stage("a", 59)]}, "'a': frequency_hz must be below"),
        ({"relays": [stage("drop", 1.2)]}, "'drop': its stage at 1.2 Hz can never act"),
    ],
)
def test_a_setting_that_does_not_fit_the_nominal_frequency_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        island(**changes)


def test_a_deep_stage_is_allowed_where_the_generators_hold_on_that_long():
    assert island(relays=[stage("a", 43)], protection={"collapse_hz": 8}).relays[0].frequency_hz == 43


def test_the_tuner_keeps_stages_above_the_blackout():
    limits = {"rocof_hz_per_s": 2.5, "lowest_hz": 44, "sustained_hz": 48, "sustained_s": 2}
    scheme = build_scheme(island(limits=limits, relays=[stage("a", 49)]))
    assert scheme.relays(scheme.least)[0].frequency_hz == 45


@pytest.mark.parametrize("spelling", ["north farms", "NORTH FARMS", " North  Farms ", "North\u00a0Farms"])
def test_a_block_that_is_typed_in_two_ways_is_shed_once(spelling):
    typed = island(relays=[stage("North Farms", 49.5), stage(spelling, 49.4)])
    consistent = island(relays=[stage("North Farms", 49.5), stage("North Farms", 49.4)])
    assert typed.content_hash == consistent.content_hash
    assert fb.relay_shed(typed, [4, 4], 8) == pytest.approx([0.8, 0.8])


def test_two_spellings_of_a_block_must_agree_on_its_size():
    with pytest.raises(InputError, match="'Farms': its stages differ in demand_pct"):
        island(relays=[stage("Farms", 49.5), stage("farms", 49.4, demand_pct=20)])


def test_a_table_of_blocks_keeps_each_feeder_once_in_its_order(tmp_path):
    path = tmp_path / "blocks.csv"
    path.write_text("block,demand_pct\nFarms,60\nTown,30\nfarms,60\n", encoding="utf-8")
    system, order = with_blocks(LA_PALMA, path, [])
    assert [relay.block for relay in system.relays] == ["Farms", "Town", "Farms"]
    assert order == ["Farms", "Town"]
    assert with_blocks(island(relays=[stage("TOWN", 49)]), path, [])[1] == ["Farms", "TOWN"]


def stored_import(**system_keys):
    """Store an import, and write these keys into its system unchecked."""
    path = save_import("old", {"day": day_of(island(), [8, 9])}, []).path
    document = json.loads(path.read_text(encoding="utf-8"))
    document["system"] |= system_keys
    path.write_text(json.dumps(document), encoding="utf-8")


def test_a_stored_import_whose_relays_cannot_act_opens_with_a_warning():
    stored_import(nominal_hz=60, limits=LIMITS_60_HZ, relays=[stage("a", 49)])
    with pytest.warns(UserWarning, match="import 'old'.*'a'.*can never act"):
        day = load_import("old")["day"]
    assert day.demand_mw.tolist() == [8, 9]
    assert day.system.relays[0].frequency_hz == 49
    with pytest.raises(InputError, match="can never act"):
        dataclasses.replace(day.system, name="copy")


def test_a_stored_import_has_its_blocks_merged():
    stored_import(relays=[stage("Farms", 49.5), stage("farms", 49.4)])
    assert {relay.block for relay in load_import("old")["day"].system.relays} == {"Farms"}
