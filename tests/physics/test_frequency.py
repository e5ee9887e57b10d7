"""Optimal UFLS, nadirs and traces, against references and against what must hold for any outage."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.estimation import outage_features
from fcuc_bench.estimation.accuracy import feasible_sample
from fcuc_bench.estimation.estimators import nadir
from fcuc_bench.model.commitments import survivors_of
from fcuc_bench.model.governors import routh_ratio
from fcuc_bench.physics.frequency import critical_loss_mw
from fcuc_bench.scenarios.systems import ISLANDS
from tests.support.helpers import battery, day_of, fast_beside_slow, la_palma_dispatch, system_of, unit
from tests.support.reference import reference_ufls

LA_PALMA = fb.load_system("la-palma")
SIMULINK = la_palma_dispatch(G2=2.35, G3=2.35, G5=3.3, G7=8.942486, G8=6.63)
TRIO = system_of(unit("A"), unit("B", p_max_mw=8), unit("C", p_max_mw=6))
WITH_BATTERY = dataclasses.replace(TRIO, stores=[battery()])
island_outages = st.sampled_from(ISLANDS).map(fb.load_system).flatmap(testing.outages)
any_outages = st.one_of(testing.outages(LA_PALMA), testing.systems().flatmap(testing.outages))


def ufls(outage, dispatch_mw=None, kind=fb.optimal_ufls):
    dispatch_mw = outage.dispatch_mw if dispatch_mw is None else dispatch_mw
    return kind(outage.system, dispatch_mw, outage.demand_mw)[outage.lost]


def test_ufls_matches_the_reference_table(shared):
    table = pd.read_csv(shared / "la-palma/ufls-reference.csv")
    dispatch_mw = table[list(LA_PALMA.unit_names)].to_numpy()
    lost = [LA_PALMA.unit_index(name) for name in table.lost]
    for function, column in ((fb.optimal_ufls, "optimal_ufls_mw"), (fb.unavoidable_ufls, "unavoidable_ufls_mw")):
        assert function(LA_PALMA, dispatch_mw)[table.index, lost] == pytest.approx(table[column].to_numpy(), abs=0.003)


@given(st.one_of(island_outages, any_outages))
def test_ufls_matches_an_independent_integrator(outage):
    assert ufls(outage) == pytest.approx(reference_ufls(outage), abs=0.01)
    assert ufls(outage, kind=fb.unavoidable_ufls) == pytest.approx(reference_ufls(outage, limited=False), abs=0.01)


@pytest.mark.parametrize(
    "governor", [{"a1_s": 0.4, "inertia_s": 1.5}, {"a1_s": 1, "b1_s": 2}, {"a1_s": 2, "b1_s": 1, "a2_s2": 1.2}]
)
@pytest.mark.parametrize("survivor_mw", [2, 30])
def test_swings_that_are_not_one_hump_are_exact_too(governor, survivor_mw):
    system = system_of(unit("A", p_max_mw=40, **governor), unit("B", p_max_mw=40, **governor))
    outage = testing.Outage(system, np.array([38.0, survivor_mw]), 0, 60)
    assert 0 < ufls(outage) == pytest.approx(reference_ufls(outage), abs=0.01)


def test_a_second_dip_counts():
    outage = testing.Outage(fast_beside_slow(), np.array([1.0, 1, 20]), 2, 22)
    assert ufls(outage) == pytest.approx(reference_ufls(outage), abs=0.01)


def test_relays_follow_the_simulink_trace(shared):
    theirs = pd.read_csv(shared / "la-palma/simulink-trace.csv")
    trace = fb.simulate_outage(dataclasses.replace(LA_PALMA, governors_close=False), SIMULINK, "G8", 33.560934)
    assert np.interp(theirs.time_s, trace.time_s, trace.frequency_hz) == pytest.approx(theirs.frequency_hz, abs=0.05)


def test_a_block_with_two_stages_is_shed_once():
    assert fb.simulate_outage(LA_PALMA, SIMULINK, lost="G8", demand_mw=33.560934).shed_mw == pytest.approx(
        6.947, abs=1e-3
    )


@pytest.mark.parametrize(("rocof", "opens_s"), [(None, 1.5), (-0.9, 1.5), (-1.1, None)])
def test_a_relay_waits_for_its_conditions_its_delay_and_its_breaker(rocof, opens_s):
    relay = fb.Relay(block="1", demand_pct=50, frequency_hz=49, rocof_hz_per_s=rocof, delay_s=0.3, breaker_s=0.2)
    # The survivor has no headroom, so frequency falls at 1 Hz/s until half the demand of 16 MW goes.
    trace = fb.simulate_outage(system_of(unit("A"), unit("B"), relays=[relay]), [4, 10], "A", 16, duration_s=2)
    assert trace.shed_mw == (8 if opens_s else 0)
    assert trace.time_s[trace.frequency_hz.argmin()] == pytest.approx(opens_s or 2, abs=0.005)


def test_a_relay_forgets_a_dip_that_ends_before_its_delay():
    relay = fb.Relay(block="1", demand_pct=10, frequency_hz=49.4, delay_s=2, breaker_s=0)
    trace = fb.simulate_outage(system_of(unit("A"), unit("B", a1_s=2), relays=[relay]), [4.8, 2], "A")
    assert (trace.frequency_hz < 49.4).sum() * trace.time_s[1] > 2
    patient = dataclasses.replace(relay, delay_s=6)
    assert trace.shed_mw > 0
    assert fb.simulate_outage(system_of(unit("A"), unit("B", a1_s=2), relays=[patient]), [4.75, 2], "A").shed_mw == 0


@pytest.mark.parametrize(("nominal_hz", "damping_pu", "lag_s"), [(50, 0, 5), (60, 1.5, 8), (50, 1, 0.5)])
def test_one_first_order_governor_gives_the_closed_form(nominal_hz, damping_pu, lag_s):
    limits = fb.Limits(rocof_hz_per_s=2.5, lowest_hz=nominal_hz - 3, sustained_hz=nominal_hz - 2, sustained_s=2)
    units = unit("A"), unit("B", p_max_mw=100, a1_s=lag_s)
    system = system_of(*units, nominal_hz=nominal_hz, limits=limits, damping_pu=damping_pu)
    trace = fb.simulate_outage(system, [3, 50], "A", demand_mw=53, duration_s=30)
    inertia = 200 / nominal_hz
    gain = 400 / nominal_hz
    damping = damping_pu * 53 / nominal_hz
    natural = np.sqrt((damping + gain) / (inertia * lag_s))
    zeta = (inertia + damping * lag_s) / (2 * inertia * lag_s * natural)
    ringing = natural * np.sqrt(1 - zeta**2)
    size = np.sqrt((1 - 2 * lag_s * zeta * natural + (lag_s * natural) ** 2) / (1 - zeta**2))
    angle = np.arctan2(ringing * lag_s, 1 - zeta * natural * lag_s) - np.arctan2(np.sqrt(1 - zeta**2), -zeta)
    wave = size * np.exp(-zeta * natural * trace.time_s) * np.sin(ringing * trace.time_s + angle)
    assert trace.frequency_hz - nominal_hz == pytest.approx(-3 / (damping + gain) * (1 + wave), abs=1e-4)
    time_s, drop_hz_per_mw = nadir(*np.array([inertia, gain, lag_s, damping]))
    assert trace.time_s[trace.frequency_hz.argmin()] == pytest.approx(time_s, abs=0.003)
    assert nominal_hz - trace.frequency_hz.min() == pytest.approx(3 * drop_hz_per_mw, abs=1e-4)


@given(any_outages, st.floats(0, 1))
def test_more_loss_never_needs_less_shedding(outage, share):
    larger = outage.dispatch_mw.copy()
    larger[outage.lost] += share * (outage.system.p_max_mw[outage.lost] - outage.lost_mw)
    assert ufls(outage, larger) >= ufls(outage) - 1e-4


@given(any_outages, st.data())
def test_more_headroom_never_needs_more_shedding(outage, data):
    shares = np.array([data.draw(st.floats(0, 1)) for _ in outage.dispatch_mw])
    lower = outage.dispatch_mw - shares * (outage.dispatch_mw - outage.system.p_min_mw).clip(0)
    lower[outage.lost] = outage.lost_mw
    assert ufls(outage, lower) <= ufls(outage) + 1e-3


@given(island_outages, st.data())
def test_the_critical_loss_is_concave_in_headroom(outage, data):
    system = outage.system
    survivors = survivors_of(outage.dispatch_mw > 0)[outage.lost]
    other_mw = np.array([data.draw(st.floats(0, 1)) for _ in survivors]) * (system.p_max_mw - system.p_min_mw)
    headroom_mw = system.p_max_mw - outage.dispatch_mw
    ends_and_middle = np.array([headroom_mw, other_mw, (headroom_mw + other_mw) / 2]) * survivors
    left, right, middle = critical_loss_mw(system, [survivors] * 3, 0, ends_and_middle)
    assert middle >= (left + right) / 2 - 2e-3


@given(any_outages)
def test_the_optimum_meets_the_limits_and_a_little_less_does_not(outage):
    system = outage.system
    limits = system.limits

    def holds(shed_mw):
        options = {"relays": False, "shed_mw": shed_mw, "duration_s": 120}
        trace = fb.simulate_outage(system, outage.dispatch_mw, outage.lost, outage.demand_mw, **options)
        edges = np.flatnonzero(np.diff(np.r_[0, trace.frequency_hz < limits.sustained_hz, 0]))
        longest_s = (edges[1::2] - edges[::2]).max(initial=0) * trace.time_s[1]
        drop_hz = system.nominal_hz - limits.sustained_hz
        steady_mw = np.minimum(system.gain_mw_per_hz * drop_hz, system.p_max_mw - outage.dispatch_mw)
        steady_mw = steady_mw @ survivors_of(outage.dispatch_mw > 0)[outage.lost]
        steady_mw += system.damping_pu * outage.demand_mw * drop_hz / system.nominal_hz
        settles = outage.lost_mw - shed_mw <= steady_mw
        return settles and trace.frequency_hz.min() >= limits.lowest_hz and longest_s <= limits.sustained_s + 0.002

    assert holds(ufls(outage) + 0.003)
    assert ufls(outage) < 0.02 or not holds(ufls(outage) - 0.02)


@given(any_outages)
def test_unavoidable_is_at_most_optimal_is_at_most_the_loss(outage):
    assert 0 <= ufls(outage, kind=fb.unavoidable_ufls) <= ufls(outage) + 1e-3
    assert ufls(outage) <= outage.lost_mw


@given(any_outages, st.randoms())
def test_reordering_units_changes_nothing(outage, random):
    order = random.sample(range(len(outage.dispatch_mw)), len(outage.dispatch_mw))
    shuffled = dataclasses.replace(outage.system, units=[outage.system.units[i] for i in order])
    before = fb.optimal_ufls(outage.system, outage.dispatch_mw, outage.demand_mw)
    assert fb.optimal_ufls(shuffled, outage.dispatch_mw[order], outage.demand_mw) == pytest.approx(
        before[order], abs=1e-6
    )


def test_with_no_survivor_all_is_shed_and_with_no_unit_nothing():
    alone = la_palma_dispatch(G7=8)
    assert fb.optimal_ufls(LA_PALMA, [alone, 0 * alone]).tolist() == [alone.tolist(), [0] * 11]
    assert fb.unavoidable_ufls(LA_PALMA, alone).tolist() == alone.tolist()
    assert fb.simulate_outage(LA_PALMA, alone, "G7").shed_mw == 8
    assert fb.initial_rocof(LA_PALMA, alone)[6] == np.inf


def test_la_palmas_least_routh_ratio_is_2_2():
    assert min(map(routh_ratio, LA_PALMA.loops)) == pytest.approx(2.2, abs=0.01)


def test_units_that_are_stable_alone_but_not_together_are_refused():
    lagging = unit("slow", inertia_s=5, gain_pu=5, a1_s=1, a2_s2=1.3, rating_mva=100)
    ringing = unit("ringing", inertia_s=1, gain_pu=200, a1_s=20, rating_mva=100)
    with pytest.raises(ValueError, match="'slow', 'ringing': together"):
        system_of(lagging, ringing)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.optimal_ufls(LA_PALMA, [1, 2]), r"shape \(2,\)"),
        (lambda: fb.optimal_ufls(LA_PALMA, la_palma_dispatch(G2=np.nan)), r"dispatch_mw\[1\] is nan"),
        (lambda: fb.optimal_ufls(LA_PALMA, la_palma_dispatch(G2=-1)), "from 0"),
        (lambda: fb.optimal_ufls(dataclasses.replace(LA_PALMA, damping_pu=1), SIMULINK), "pass demand_mw"),
        (lambda: fb.simulate_outage(LA_PALMA, SIMULINK, "G1"), "G1 is off"),
        (lambda: fb.simulate_outage(LA_PALMA, SIMULINK, "g8"), "Did you mean 'G8'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(fb.InputError, match=message):
        call()


@given(any_outages)
def test_the_nadir_in_batches_is_that_of_the_trace(outage):
    system = outage.system
    dispatch_mw = outage.dispatch_mw
    trace = fb.simulate_outage(system, dispatch_mw, outage.lost, outage.demand_mw, relays=False)
    nadir_hz = fb.frequency_nadir(system, [dispatch_mw, 0 * dispatch_mw], outage.demand_mw)
    drop_hz = system.nominal_hz - trace.frequency_hz.min()
    assert system.nominal_hz - nadir_hz[0, outage.lost] == pytest.approx(drop_hz, rel=2e-3, abs=1e-3)
    assert (nadir_hz[0] == fb.frequency_nadir(system, dispatch_mw, outage.demand_mw)).all()
    assert (nadir_hz[0, dispatch_mw == 0] == system.nominal_hz).all()
    assert (nadir_hz[1] == system.nominal_hz).all()


def test_a_unit_that_runs_alone_leaves_the_island_dark():
    assert fb.frequency_nadir(LA_PALMA, la_palma_dispatch(G1=3)).tolist() == [0] + [50] * 10


@pytest.mark.parametrize(
    ("case", "least_hz", "most_hz"),
    [("readme_G2", 0, 1e-4), ("six_G8", 0, 1.4e-4), ("readme_G8", 0.01, 0.66), ("tight_G5", 0.01, 0.66)],
)
def test_traces_match_andes_until_a_unit_saturates(shared, case, least_hz, most_hz):
    """ANDES limits a governor's state where we clip its output, so the last two must differ."""
    row = pd.read_csv(shared / "la-palma/andes-cases.csv").set_index("case").loc[case]
    theirs = pd.read_csv(shared / "la-palma/andes-frequency.csv")
    trace = fb.simulate_outage(LA_PALMA, row[list(LA_PALMA.unit_names)].to_numpy(float), row.lost, relays=False)
    assert (
        least_hz <= np.abs(np.interp(theirs.time_s, trace.time_s, trace.frequency_hz) - theirs[case]).max() <= most_hz
    )


def test_nadirs_agree_with_the_authors_classifiers(shared):
    dispatch_mw = feasible_sample(LA_PALMA, 0)
    online = dispatch_mw > 0
    features = outage_features(LA_PALMA, dispatch_mw)[online]
    drop_hz = 50 - fb.frequency_nadir(LA_PALMA, dispatch_mw)[online]
    table = pd.read_csv(shared / "la-palma/nadir-classifiers.csv").set_index("nadir_limit_hz")
    weights = table[["w_inertia_mws", "w_gain_mw", "w_lost_mw", "w_reserve_mw"]]
    agreement = {
        hz: ((features @ weights.loc[hz] + table.intercept[hz] >= 0) == (drop_hz <= hz)).mean() for hz in table.index
    }
    assert min(agreement.values()) > 0.93
    assert agreement[3.5] > 0.98


@pytest.mark.parametrize("function", [fb.optimal_ufls, fb.unavoidable_ufls, fb.frequency_nadir, fb.initial_rocof])
def test_a_labelled_dispatch_is_read_by_its_names(function):
    frame = pd.DataFrame([la_palma_dispatch(G2=2.35, G3=2.35, G5=3.3, G7=8.94, G8=6.63)], columns=LA_PALMA.unit_names)
    shuffled = frame.sort_index(axis=1)
    expected = function(LA_PALMA, frame.to_numpy())
    assert (function(LA_PALMA, shuffled) == expected).all()
    assert (function(LA_PALMA, shuffled.iloc[0]) == expected[0]).all()


@pytest.mark.parametrize("function", [fb.optimal_ufls, fb.unavoidable_ufls, fb.frequency_nadir])
def test_outputs_that_cannot_be_made_are_refused(function):
    with pytest.raises(fb.InputError, match="B is at 9 MW in row 1, but its output is from 0 to 8 MW"):
        function(TRIO, [[5, 5, 0], [5, 9, 0]])
    with pytest.raises(fb.InputError, match="Battery is at -3 MW"):
        function(WITH_BATTERY, [5, 5, 0, -3])
    assert function(TRIO, [10.0005, 5, 0]).shape == (3,)
    assert fb.score(day_of(TRIO, [14]), [[5, 9, 0]]).violations[0].kind == "limit"
