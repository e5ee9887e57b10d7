"""The whole event: relays, protection and blackouts."""

import dataclasses
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.physics.frequency import as_hours
from fcuc_bench.physics.relays import simulate_relays, simulator_setup
from tests.support.helpers import STORED, day_of, fcuc, system_of, unit
from tests.support.reference import reference_event

LA_PALMA = fb.load_system("la-palma")
MORE_EXAMPLES = settings(max_examples=3 * settings().max_examples)


@st.composite
def outages(draw):
    system = draw(testing.systems(stores=draw(st.booleans()), fast_governors=draw(st.booleans())))
    relays = [
        fb.Relay(
            block=str(k),
            demand_pct=draw(st.sampled_from([5, 12, 20])),
            frequency_hz=system.nominal_hz - draw(st.sampled_from([0.3, 0.6, 1.0, 1.5])),
            rocof_hz_per_s=draw(st.sampled_from([None, None, -0.5])),
            delay_s=draw(st.sampled_from([0.0, 0.13, 0.8, 2.0])),
            breaker_s=draw(st.sampled_from([0.2, 0.07, 0.0])),
        )
        for k in range(draw(st.integers(1, 5)))
    ]
    system = dataclasses.replace(system, relays=relays, governors_close=draw(st.booleans()))
    return draw(testing.outages(system, moving_stores=True))


def simulated(outage):
    """Return the outage's row in the table of its hour's events."""
    events = fb.simulate_events(outage.system, outage.dispatch_mw, outage.demand_mw)
    return events.loc[outage.system.unit_names[outage.lost]]


def test_events_match_the_reference_table(shared):
    for row in pd.read_csv(shared / "events/la-palma.csv").to_dict("records"):
        dispatch_mw = [row[name] for name in LA_PALMA.unit_names]
        events = fb.simulate_events(LA_PALMA, dispatch_mw, row["demand_mw"], row["wind_mw"], row["solar_mw"])
        result = events.loc[row["lost"]]
        assert (result.shed_mw, result.blackout) == (pytest.approx(row["shed_mw"], abs=1e-3), row["blackout"])
        if not result.blackout:
            assert [result.lowest_hz, result.highest_hz] == pytest.approx(
                [row["lowest_hz"], row["highest_hz"]], abs=0.003
            )


@MORE_EXAMPLES
@given(outages())
def test_a_second_integrator_agrees(outage):
    less, (shed_mw, blackout, *extremes_hz), more = (reference_event(outage, scale) for scale in (0.99, 1, 1.01))
    assume(less[:2] == (shed_mw, blackout) == more[:2])
    result = simulated(outage)
    event("blackout" if blackout else "sheds" if shed_mw else "rides through")
    assert (result.shed_mw, result.blackout) == (pytest.approx(shed_mw), blackout)
    spread_hz = np.abs(np.subtract(less[2:], more[2:])).max()
    assert [result.lowest_hz, result.highest_hz] == pytest.approx(extremes_hz, abs=0.03 + spread_hz)


@MORE_EXAMPLES
@given(outages())
def test_stopping_early_changes_nothing(outage):
    hours = as_hours(outage.system, outage.dispatch_mw, outage.demand_mw)
    early, late = (
        simulate_relays(outage.system, *hours, simulator_setup(outage.system)._replace(settles=settles))
        for settles in (True, False)
    )
    assert np.array_equal(early.action_s, late.action_s)
    assert np.r_[early.lowest_hz, early.highest_hz] == pytest.approx(np.r_[late.lowest_hz, late.highest_hz], abs=0.005)


@pytest.mark.parametrize("stage_hz", [58.5, 59.45])
def test_the_dip_after_a_store_runs_out_is_not_missed(stage_hz):
    keys = "p_min_mw", "p_max_mw", "rating_mva", "inertia_s", "gain_pu", "a1_s", "a2_s2", "b1_s"
    rows = (
        (1.7, 3.05, 4.19, 2.45, 15.64, 2.0, 0.073, 0.062),
        (1.45, 7.13, 10.53, 4.92, 20.08, 5.36, 3.6, 1.017),
        (1.08, 5.93, 7.41, 2.4, 20.16, 3.78, 1.226, 0.734),
        (1.31, 5.16, 6.43, 6.53, 12.1, 0.974, 0.085, 0.224),
    )
    units = [unit(f"G{k}", **dict(zip(keys, row, strict=True))) for k, row in enumerate(rows)]
    store = fb.Store(
        name="S", power_mw=1.47, energy_mwh=0.00474, deadband_hz=0.018, full_response_hz=0.4, shifts_energy=False
    )
    relays = [
        fb.Relay(block=str(hz), demand_pct=5, frequency_hz=hz, delay_s=0, breaker_s=0.07) for hz in (stage_hz, 59.7)
    ]
    limits = fb.Limits(rocof_hz_per_s=6, lowest_hz=57, sustained_hz=58, sustained_s=3)
    system = system_of(*units, nominal_hz=60, limits=limits, stores=[store], relays=relays, damping_pu=0)
    outage = testing.Outage(system, np.array([2.5, 2.73, 3.11, 3.75]), 2, 13.09)
    result = simulated(outage)
    shed_mw, _, lowest_hz, _ = reference_event(outage)
    assert lowest_hz < 59.46
    assert (result.shed_mw, result.lowest_hz) == pytest.approx((shed_mw, lowest_hz), abs=0.005)


@pytest.mark.slow
@MORE_EXAMPLES
@given(outages())
def test_the_relays_do_not_keep_the_limits_for_good_with_less_than_optimal_ufls(outage):
    result = simulated(outage)
    trace = fb.simulate_outage(outage.system, outage.dispatch_mw, outage.lost, outage.demand_mw, duration_s=600)
    still_falling = trace.frequency_hz[-1] < trace.frequency_hz[min(29_000, len(trace.time_s) - 1)] - 1e-3
    assert not result.within_limits or still_falling or result.shed_mw >= result.optimal_ufls_mw - 0.01


@given(outages())
def test_every_way_in_gives_the_same_event(outage):
    result = simulated(outage)
    hour = (outage.system, outage.dispatch_mw)
    trace = fb.simulate_outage(*hour, outage.lost, outage.demand_mw)
    batch_mw = fb.relay_shed(outage.system, [outage.dispatch_mw] * 2, outage.demand_mw)
    assert (trace.shed_mw, trace.blackout) == (pytest.approx(result.shed_mw), result.blackout)
    assert batch_mw[:, outage.lost] == pytest.approx(result.shed_mw)
    assert result.blackout or trace.time_s[-1] == 60
    # A store that only just runs out stays out, and the length of a step then decides.
    less, more = (simulated(with_energy(outage, factor)).lowest_hz for factor in (0.98, 1.02))
    assume(abs(more - less) < 0.1)
    assert [trace.frequency_hz.min(), trace.frequency_hz.max()] == pytest.approx(
        [result.lowest_hz, result.highest_hz], abs=0.05
    )


def with_energy(outage, factor):
    stores = [dataclasses.replace(store, energy_mwh=factor * store.energy_mwh) for store in outage.system.stores]
    return dataclasses.replace(outage, system=dataclasses.replace(outage.system, stores=stores))


# B cannot move, so that after A's loss frequency falls at 1 Hz/s.
STIFF = system_of(unit("A"), unit("B", p_min_mw=10))
STIFF = dataclasses.replace(STIFF, governors_close=False)
TOO_MUCH = [fb.Relay(block="1", demand_pct=50, frequency_hz=49, delay_s=0, breaker_s=0)]


@pytest.mark.parametrize(
    ("keys", "end_s", "end_hz"),
    [
        ({}, 5, 45),
        ({"protection": {"collapse_hz": 9}}, 6, 44),
        ({"protection": {"under_hz": 48, "under_s": 0.5}}, 2.5, 47.5),
        ({"relays": TOO_MUCH}, 5, 53),
        ({"relays": TOO_MUCH, "protection": {"over_hz": 51, "over_s": 0.25}}, 3.25, 51.25),
        ({"relays": TOO_MUCH, "protection": {"over_s": 30}}, 7, 55),
    ],
)
def test_each_protection_ends_the_event_at_its_time(keys, end_s, end_hz):
    system = dataclasses.replace(STIFF, **keys)
    trace = fb.simulate_outage(system, [4, 10], "A", 16)
    assert (trace.blackout, trace.shed_mw) == (True, 16)
    assert (trace.time_s[-1], trace.frequency_hz[-1]) == pytest.approx((end_s, end_hz), abs=0.01)
    assert fb.simulate_outage(system, [4, 10], "A", 16, relays=False).time_s[-1] == 60


@pytest.mark.parametrize("governors_close", [True, False])
def test_a_small_excess_of_shedding_is_a_blackout_only_if_governors_cannot_close(governors_close):
    relay = fb.Relay(block="1", demand_pct=50, frequency_hz=49.7, delay_s=0, breaker_s=0.1)
    system = system_of(unit("A"), unit("B", p_min_mw=5), relays=[relay], governors_close=governors_close)
    assert fb.simulate_events(system, [4, 5], 10).blackout["A"] != governors_close


def test_a_patient_stage_trips_long_after_the_first_swings():
    """Frequency settles at 49.5 Hz."""
    relay = fb.Relay(block="1", demand_pct=10, frequency_hz=49.6, delay_s=30, breaker_s=0.1)
    assert fb.relay_shed(system_of(unit("A"), unit("B"), relays=[relay]), [4, 2], 10)[0] == 1


def test_a_loss_that_leaves_no_inertia_is_a_blackout_that_the_score_counts():
    result = fb.score(day_of(STIFF, [9, 9], [5, 5]), [[4, 0], [4, 0]])
    assert (result.blackouts, result.relay_shed_mw, result.lowest_frequency_hz) == (2, 18, 45)
    assert result.simulated_ufls_mw == 8
    assert fb.simulate_outage(STIFF, [4, 0], "A", 9).frequency_hz.tolist() == [50, 45]


@pytest.mark.parametrize("protection", [{"over_hz": 49}, {"under_hz": 51}, {"collapse_hz": 45}, {"over": 52}])
def test_protection_that_makes_no_sense_is_refused(protection):
    with pytest.raises(fb.InputError, match="protection"):
        dataclasses.replace(STIFF, protection=protection)


def test_protection_counts_in_a_hash_only_where_it_is_set():
    assert dataclasses.replace(LA_PALMA, protection={"under_s": 3}).content_hash == LA_PALMA.content_hash
    other = dataclasses.replace(LA_PALMA, protection={"over_hz": 53})
    assert (other.content_hash != LA_PALMA.content_hash, other.dynamics_hash) == (True, LA_PALMA.dynamics_hash)


@pytest.mark.parametrize(("column", "status"), [("relay_shed_mw", 0), ("total_cost_eur", 1)])
def test_an_old_runs_corrected_figures_are_listed_and_are_no_failure(tmp_path, column, status):
    run = shutil.copytree(STORED / "run-v1", tmp_path / "run")
    for path in (run / "rows").glob("*.json"):
        path.write_text(json.dumps(json.loads(path.read_bytes()) | {column: 1.0}), encoding="utf-8")
    result = fcuc("rescore", run)
    assert (result.returncode, f"{column} was 1.0" in result.stdout) == (status, True)
