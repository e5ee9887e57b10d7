"""The methods that schedule batteries, against brute force and against each other."""

import dataclasses
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench import testing
from fcuc_bench.baselines.oracles.oracle import oracle_problem, search_oracle
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.search import battery as search
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.model.unit import running_costs_eur
from fcuc_bench.physics.records import pack
from tests.support.brute_force import switching_cost
from tests.support.helpers import battery, day_of, load_first_hours, system_of, ultracapacitor, unit, with_units

BATTERIES = st.builds(
    battery,
    power_mw=st.sampled_from([2, 1, 3]),
    charge_mw=st.sampled_from([None, 1, 0]),
    energy_mwh=st.sampled_from([3, 1, 6.5]),
    efficiency=st.sampled_from([0.9, 1, 0.6]),
    inertia_mw_s_per_hz=st.sampled_from([0, 1]),
    synchronous=st.just(True),
)


def tiny_day(seed, *stores):
    """Three unlike units, and two hours with no curtailment."""
    rng = np.random.default_rng(seed)
    units = [
        unit(name, inertia_s=rng.uniform(3, 6), a1_s=rng.uniform(6, 18), block_eur_per_mwh=(price, price + 30))
        for name, price in zip("ABC", rng.uniform(40, 110, 3), strict=True)
    ]
    system = system_of(*units, stores=stores, ufls_eur_per_mw=rng.choice([1e5, 1e6]), damping_pu=seed % 2)
    levels_mwh = [store.energy_mwh * rng.choice([0.1, 0.5, 0.93]) for store in system.batteries]
    return day_of(system, rng.uniform(7, 21, 2), curtailment=False, initial_mw=[5, 5, 0], initial_level_mwh=levels_mwh)


def hour_on_a_grid_eur(day, t, level_mwh, output_mw, reserve):
    """The least cost of each commitment in one hour, with the batteries at these outputs."""
    system = day.system
    total_mw = day.net_demand_mw[t] - sum(output_mw)
    points_mw = np.linspace(2, 10, 17)
    grid = [[a, b, total_mw - a - b] for a, b in product([0, *points_mw], repeat=2)]
    grid = np.array([*grid, *([a, total_mw - a, 0] for a in points_mw)]).round(9)
    grid = grid[((grid == 0) | ((grid >= 2) & (grid <= 10))).all(axis=1)]
    grid = grid[fb.initial_rocof(system, grid).max(axis=1, initial=0) <= 2.5]
    cost_eur = running_costs_eur(pack(system).units, grid)
    if reserve:
        lowest_mwh = level_mwh[0] - max(output_mw[0], 0)
        room_mw = max(min(system.batteries[0].power_mw, 4 * lowest_mwh) - output_mw[0], 0)
        cost_eur[10 * ((grid > 0).sum(axis=1) - 1) + room_mw < total_mw] = np.inf
    elif len(grid):
        dispatch_mw = np.column_stack([grid, np.tile(output_mw, (len(grid), 1))])
        ufls_mw = fb.optimal_ufls(system, dispatch_mw, day.demand_mw[t], level_mwh=level_mwh)
        cost_eur += ufls_mw[:, :3] @ system.ufls_eur_per_mw_h()
    return {on: cost_eur[((grid > 0) == on).all(axis=1)].min(initial=np.inf) for on in product([False, True], repeat=3)}


def least_on_a_grid_eur(day, reserve=False, steps=9):
    """The least score, or with `reserve` the least cost under static reserve, by trying everything on a grid."""
    energy_mwh = day.system.battery_column("energy_mwh")
    efficiency = day.system.battery_column("efficiency")
    buy_back_eur_per_mwh = max(generator.block_eur_per_mwh[-1] for generator in day.system.units)

    def moves(level_mwh):
        """Yield each choice of the batteries' outputs, with the levels that it leaves."""
        choices_mw = []
        for store, stored_mwh in zip(day.system.batteries, level_mwh, strict=True):
            max_charge_mw = min(store.most_charge_mw, (store.energy_mwh - stored_mwh) / store.efficiency)
            choices_mw.append([0, *np.linspace(-max_charge_mw, min(store.power_mw, stored_mwh), steps)])
        for output_mw in map(np.array, product(*choices_mw)):
            yield output_mw, (level_mwh - output_mw * np.where(output_mw > 0, 1, efficiency)).clip(0, energy_mwh)

    starts_eur = {pair: switching_cost(day, pair) for pair in product(product([False, True], repeat=3), repeat=2)}
    best_eur = np.inf
    for first_mw, middle_mwh in moves(day.first_level_mwh):
        first_eur = hour_on_a_grid_eur(day, 0, day.first_level_mwh, first_mw, reserve)
        for second_mw, last_mwh in moves(middle_mwh):
            second_eur = hour_on_a_grid_eur(day, 1, middle_mwh, second_mw, reserve)
            bought_eur = ((day.first_level_mwh - last_mwh).clip(0) * buy_back_eur_per_mwh / efficiency).sum()
            units_eur = min(first_eur[first] + second_eur[second] + eur for (first, second), eur in starts_eur.items())
            best_eur = min(best_eur, bought_eur + units_eur)
    return best_eur


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "stores"),
    [
        *((seed, [battery()]) for seed in range(4)),
        (4, [battery(power_mw=3, energy_mwh=1, charge_mw=1, efficiency=0.6)]),
        (5, [battery(full_response_hz=1.5, inertia_mw_s_per_hz=1, synchronous=True)]),
        (6, [ultracapacitor()]),
        (7, [ultracapacitor(energy_mwh=4 / 3600)]),
        (8, [battery(), ultracapacitor()]),
        (10, [battery(), battery(name="Small", power_mw=1, energy_mwh=1)]),
    ],
)
def test_the_oracle_and_its_raw_bound_agree_with_brute_force(seed, stores):
    day = tiny_day(seed, *stores)
    best = search_oracle(oracle_problem(day), Settings().start_budget()).best
    least_eur = least_on_a_grid_eur(day, steps=9 if len(stores) == 1 else 3)
    assert best.bound_eur <= least_eur + 0.01
    assert least_eur * 0.97 <= best.cost_eur <= least_eur * 1.0002
    assert fb.score(day, best.schedule_mw).total_cost_eur == pytest.approx(best.cost_eur)
    assert best.is_within_gap(1e-4 if all(store.shifts_energy for store in stores) and len(stores) == 1 else 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_standard_agrees_with_brute_force(seed):
    day = tiny_day(seed, battery())
    solution = fb.solve(day, "standard")
    least_eur = least_on_a_grid_eur(day, reserve=True, steps=15)
    assert solution.status == "optimal"
    assert least_eur * 0.99 <= solution.objective_eur <= least_eur * 1.0001


@pytest.mark.slow
@settings(max_examples=30)
@given(st.data(), BATTERIES, st.sampled_from(["no-reserve", "standard"]), st.booleans())
def test_the_search_over_levels_agrees_with_the_compact_model(data, store, method, ramps):
    system = dataclasses.replace(data.draw(testing.systems(3, 5, ramps=ramps)), stores=[store])
    day = data.draw(testing.scenarios(system, 2, 6, restrictions=True))
    day = dataclasses.replace(day, final_level_mwh=[store.energy_mwh * data.draw(st.sampled_from([0.5, 0, 0.77]))])
    fast = fb.solve(day, method)
    compact = fb.build_model(day, method).solve()
    assert fast.status == compact.status
    if fast.schedule is not None:
        assert fast.objective_eur == pytest.approx(compact.objective_eur, rel=2e-4)
        for solution in (fast, compact):
            result = fb.score(day, solution.schedule)
            assert result.violations == []
            assert result.operation_cost_eur == pytest.approx(solution.objective_eur, abs=0.1)


@pytest.mark.parametrize("method", ["no-reserve", "standard", "tobit-headroom"])
@pytest.mark.parametrize("name", ["la-palma-battery/day-075", "la-palma-battery/day-216"])
def test_each_walk_is_below_the_compact_optimum_on_la_palma(method, name, monkeypatch):
    """The search itself never reports a bound above its schedule, so the raw ones are looked at here."""
    day = at_ufls_price(load_first_hours(name, 3), 3e5)
    bounds_eur = []
    lagrangian_bound = search.lagrangian_bound

    def record_bound(*args):
        result = lagrangian_bound(*args)
        bounds_eur.append(result.bound_eur)
        return result

    monkeypatch.setattr(search, "lagrangian_bound", record_bound)
    fast = fb.solve(day, method)
    compact = fb.build_model(day, method).solve()
    assert fast.objective_eur == pytest.approx(compact.objective_eur, rel=2e-4)
    assert 0.95 * compact.objective_eur < max(bounds_eur) <= compact.objective_eur + 0.01


def test_a_battery_may_not_burn_a_surplus_by_charging_and_giving_at_once():
    system = system_of(unit("A", must_run=True), unit("B", must_run=True), stores=[battery(efficiency=0.5)])
    day = day_of(system, [3.8], initial_mw=[2, 2], initial_level_mwh=3)
    assert fb.solve(day, "no-reserve").status == fb.build_model(day, "no-reserve").solve().status == "infeasible"
    assert "energy in store" in fb.solve(day, "oracle").message


def test_a_day_that_only_the_battery_can_serve_is_served_by_those_that_move_it():
    day = day_of(system_of(unit("A"), unit("B"), stores=[battery()]), [12, 21], initial_mw=[6, 6])
    for method in ("no-reserve", "oracle", "tobit-headroom"):
        assert fb.solve(day, method).schedule[1, 2] >= 1
    assert fb.solve(day, "tobit-certified").status == "infeasible"


@pytest.mark.parametrize("ramps", [False, True])
@pytest.mark.parametrize("method", ["tobit", "tobit-certified"])
def test_an_idle_battery_counts_as_reserve_and_its_buy_back_is_in_the_objective(method, ramps):
    system = system_of(*map(unit, "ABC"), stores=[battery(inertia_mw_s_per_hz=0.5)], peak_demand_mw=25)
    system = with_units(system, ramp_up_mw_per_h=7) if ramps else system
    day = day_of(system, [11.5, 11.8], initial_mw=[6, 6, 0], initial_level_mwh=1, final_level_mwh=2)
    solution = fb.solve(day, method, ufls_cost=0)
    assert ((solution.schedule > 0).sum(axis=1) == 2).all()
    assert "idle" in solution.message
    assert solution.objective_eur == pytest.approx(fb.score(day, solution.schedule).operation_cost_eur)
    assert fb.build_model(day, method, ufls_cost=0).solve().objective_eur == pytest.approx(solution.objective_eur)


def test_a_users_constraint_on_the_battery_holds():
    day = tiny_day(0, battery())
    built = fb.build_model(day, "no-reserve")
    built.model.add_linear_constraint(built.store_mw[0]["Battery"] == -0.2)
    schedule_mw = built.solve().schedule
    assert schedule_mw[0, 3] == pytest.approx(-0.2)
    assert fb.score(day, schedule_mw).violations == []


def test_on_the_battery_suite_shifting_and_response_compete_and_the_oracle_sheds():
    days = fb.load_suite("la-palma-battery", "test")
    cycled_mwh = []
    ufls_mw = []
    for price in (1e5, 1e6):
        references = [stored_reference(at_ufls_price(day, price)) for day in days]
        cycled_mwh.append(sum(reference.schedule[:, -1].clip(0).sum() for reference in references))
        ufls_mw.append(np.mean([reference.estimated_ufls_mw for reference in references]))
    assert cycled_mwh[1] < 0.95 * cycled_mwh[0]
    assert ufls_mw[0] > 2 * ufls_mw[1] > 0.2


def test_a_model_of_the_dispatch_is_shown_the_days_level_or_the_message_says_that_it_is_not():
    day = dataclasses.replace(tiny_day(0, battery(energy_mwh=0.5)), demand_mw=[19, 24], initial_level_mwh=0.5)
    solution = fb.solve(day, "learned", estimator=fb.load_estimator(day.system, "headroom"))
    assert 0 < solution.estimated_ufls_mw <= fb.score(day, solution.schedule).simulated_ufls_mw
    assert "level_mwh" not in solution.message
    for method in ("learned", "tobit"):
        assert "takes no level_mwh" in fb.solve(day, method, estimator=lambda mw: 0 * mw).message


@pytest.mark.parametrize(("method", "wind_mw"), [("tobit-certified", 3.5), ("oracle", 3.5), ("standard", 6)])
def test_a_surplus_that_the_battery_cannot_take_is_named(method, wind_mw):
    day = day_of(
        system_of(*map(unit, "ABC"), stores=[battery()]), [3], [wind_mw], curtailment=False, initial_level_mwh=3
    )
    assert "exceed demand by" in fb.solve(day, method).message
