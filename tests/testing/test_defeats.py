"""The search for a valid hour in which one loss defeats the relays."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.scenarios.system_files import write_system
from fcuc_bench.testing import systems, worst_event
from fcuc_bench.testing.defeats import valid_hours
from tests.support.helpers import eager_island, relay_stage

LA_PALMA = fb.load_system("la-palma")


@settings(max_examples=12)
@given(systems(plants=True, tripping_stores=True), st.booleans())
def test_a_valid_hour_breaks_no_rule_and_its_system_file_reads_back(tmp_path_factory, system, static_reserve):
    space = valid_hours(system, static_reserve, None)
    hours, valid = space.decode(np.random.default_rng(0).random((6, space.dimensions)))
    for dispatch_mw, (demand_mw, wind_mw, solar_mw), level_mwh in zip(*hours.take(np.flatnonzero(valid)), strict=True):
        state = {"initial_mw": dispatch_mw[system.unit_columns], "initial_level_mwh": level_mwh}
        day = fb.Scenario("one/hour", system, [demand_mw], [wind_mw], [solar_mw], **state)
        assert fb.score(day, [dispatch_mw]).violations == []
    path = tmp_path_factory.mktemp("written") / "system.toml"
    write_system(path, system)
    assert fb.load_system(path) == system


def test_the_night_time_over_shedding_is_found_and_replays():
    defeat = worst_event(LA_PALMA, demand_mw=(20, 25), side="high", max_examples=20)
    row = defeat.replay().loc[defeat.lost]
    assert (row["blackout"], row["highest_hz"]) == (True, defeat.highest_hz)
    assert defeat.highest_hz > 52 and defeat.lowest_hz > 47 and 20 <= defeat.demand_mw <= 25
    capacity_mw = LA_PALMA.p_max_mw * (defeat.dispatch_mw > 0)
    assert capacity_mw.sum() - capacity_mw.max() >= defeat.dispatch_mw.sum() - 1e-6
    assert fb.initial_rocof(LA_PALMA, defeat.dispatch_mw).max() <= 2.5 + 1e-6
    assert repr(defeat) == repr(worst_event(LA_PALMA, demand_mw=(20, 25), side="high", max_examples=20))


@pytest.mark.parametrize(
    ("planted", "side"), [(relay_stage("c", 70, 49.3), "high"), (relay_stage("c", 15, 46, 5), "low")]
)
def test_a_planted_stage_is_found_and_shrunk(planted, side):
    sound = eager_island(relays=[relay_stage("a", 4, 48.6), relay_stage("b", 6, 48.4), relay_stage("c", 15, 48.2)])
    bad = dataclasses.replace(sound, relays=[*sound.relays[:2], planted])
    defeat = worst_event(bad, unless=sound, side=side, max_examples=10)
    assert not defeat.replay().loc[defeat.lost, "within_limits"]
    assert dataclasses.replace(defeat, system=sound).replay().loc[defeat.lost, "within_limits"]
    assert (defeat.dispatch_mw == defeat.dispatch_mw.round(2)).all()
    assert worst_event(bad, unless=bad, max_examples=5) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"demand_mw": (500, 600)}, "No valid hour"),
        ({"demand_mw": 20}, "the least and the most"),
        ({"side": "hihg"}, "Did you mean 'high'"),
        ({"unless": eager_island()}, "no variant"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        worst_event(LA_PALMA, max_examples=2, **options)
