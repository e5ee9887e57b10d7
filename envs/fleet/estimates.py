"""Gather an episode's coming hours, and quickly estimate what a commitment would cost in them.

`situation_of` gathers what an agent may know, and never reads the real series of an hour that is yet to be played.
`estimate_commitment` checks a commitment exactly against the coming hour, and estimates its cost if it is held.

The next 24 hours are seen as eight "spans", of which the first is the coming hour. All spans are worked on at once, as
the eight lanes of a SIMD vector: `load` and `store` read and write a row of an array by span, `splat` repeats a number,
`larger`, `smaller` and `square_root` work lane by lane, and `if_above(a, b, x, y)` is x where a > b, and else y.

Simulating the outages of every commitment would make a step many times slower. So the critical loss, which is the most
that the surviving units ride through with no load shed, is estimated from sums over them:

    critical loss = prompt_mw + sqrt(inertia x strength)

A unit's `prompt_mw` and `strength` describe its governor, and fade with its headroom. When a unit trips, the load that
is shed (UFLS) is its output beyond the critical loss of the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, if_above, larger, load, smaller, splat, square_root, store
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.fleet.islands import IslandData, PackedIslands
from fcuc_bench.envs.observation import WINDOW_H
from fcuc_bench.envs.secure import needs_less_batteries
from fcuc_bench.envs.state import DUE, LEVEL, Days, State
from fcuc_bench.envs.transition import generation_bounds_mw, island_of, last_errors_sigmas
from fcuc_bench.model.forecast import outcome_mw
from fcuc_bench.model.store import battery_range_mw, output_towards_final_mw, room_up_mw
from fcuc_bench.model.unit import (
    allowed_fall_mw,
    allowed_rise_mw,
    hours_held,
    rocof_cap_mw,
    running_cost_eur,
    start_cost_eur,
)
from fcuc_bench.scoring.feasibility import Needs, Reach, needs_from_row, output_range, shortfall_mw
from fcuc_bench.scoring.hour import PENALTY_EUR

# How many hours ahead each span begins, and the last one ends.
SPAN_STARTS_H = (0, 1, 2, 3, 4, 6, 9, 15, WINDOW_H)

# The rows of `Situation.spans`.
SPAN_HOURS = 0  # How many of its hours are within the day.
LOAD_MW = 1  # The mean net demand that the units are to serve.
FLOOR_EUR = 2  # What an hour of that load costs at the least.
SHORTAGE_PRICE = 3  # In EUR/MWh, for load that a commitment cannot serve.
SURPLUS_PRICE = 4  # In EUR/MWh, the credit for least output above the load.
CREDITED_SURPLUS_MW = 5  # The most surplus that is credited: what the batteries can take now, and later any.
IS_COMING_HOUR = 6  # 1 in the first span.
_SPAN_ROWS = 7

# The rows of a commitment's estimate by span. Costs are for one hour, and `COST_EUR` includes `UFLS_EUR`. The room is
# how far its most output is above the load, and its least output below.
ESTIMATE_ROWS = 4
COST_EUR, UFLS_EUR, ROOM_UP_MW, ROOM_DOWN_MW = range(ESTIMATE_ROWS)
# The rest of a commitment's estimate.
ESTIMATE = np.dtype(
    [
        ("least_mw", "f8"),  # The least that it can generate in the coming hour.
        ("most_mw", "f8"),
        ("excess_mw", "f8"),  # By how much it must break RoCoF caps or ramps.
        ("shortfall_mw", "f8"),  # How far it is from being secure. It is `SLACK_MW` if it is secure.
        ("later_shortfall_mw", "f8"),  # How far its minimum times and ramps put later hours out of reach, summed.
        ("stuck_mw", "f8"),  # Its capacity that could not stop in the hour after the coming one.
        ("start_eur", "f8"),
        ("risk_eur", "f8"),  # The penalty to expect from forecast error.
    ]
)

# Later starts and stops make up for a shortage or a surplus, at about these times the marginal price.
_SHORTAGE_MARKUP = 1.4
_SURPLUS_SHARE = 0.7
# The share of the load's relief at the sustained frequency limit that is there in time for the first swing.
_PROMPT_RELIEF_SHARE = 0.85
# A governor gives its full strength with this many times the headroom that its share of a critical loss would take.
_AMPLE_HEADROOM = 1.8


class Situation(NamedTuple):
    """What is known of one episode before its coming hour. Arrays by hour begin with that one."""

    units: Records
    grid: Records
    island: IslandData
    status: Ints  # Each unit's hours on (positive) or off (negative).
    last_mw: Floats
    available: Bools  # By hour and unit.
    hourly_needs_mw: Floats  # By hour, the fields of `Needs` for the forecast.
    net_demand_mw: Floats  # By hour, as expected given the last hour's errors.
    spans: Floats  # The rows from `SPAN_HOURS` to `IS_COMING_HOUR`, by span.
    in_service: Floats  # By unit and span: 1 if the unit is available as the span begins.
    # The rest is about the coming hour. Both kinds of needs are what the batteries leave to the units.
    needs: Needs  # For the forecast, with the mask's margins.
    expected_needs: Needs  # Given the last hour's errors, with margins of one standard deviation.
    demand_mw: float
    store_room_mw: float  # How much more all the stores can give just after an outage.
    battery_room_mw: float  # The part of that which lasts.


@kernel
def situation_of(days: Days, islands: PackedIslands, state: State, row: int) -> Situation:
    """Return what is known of the episode in this row, up to 24 hours ahead."""
    units, grid = island_of(days, state, row)
    unit_count = len(units)
    progress = state.progress[row]
    day = days.table[progress.day]
    hours_left = day.hours - progress.hour
    now = day.first_hour + progress.hour
    end = now + min(hours_left, WINDOW_H)
    summary = islands.summary[day.island]
    island = IslandData(
        traits=islands.traits[day.island, :unit_count],
        priority_list=islands.priority_list[day.island, :unit_count],
        cost_blocks=islands.cost_blocks[day.island, : summary[0].block_count],
        summary=summary,
    )

    expected_mw = _expected_series_mw(grid, days.forecast_mw[now:end], last_errors_sigmas(days, state, row))
    net_demand_mw = np.empty(end - now)
    for ahead in range(end - now):
        net_demand_mw[ahead] = expected_mw[ahead, 0] - expected_mw[ahead, 1] - expected_mw[ahead, 2]
    least_mw, most_mw = generation_bounds_mw(expected_mw[0], days.uncurtailable_mw[now])
    # Once an hour has been played, only the new part of the error is unknown. Wind's correlation stands for all series.
    unknown_share = np.sqrt(1 - grid[0].error_correlation[1] ** 2) if progress.hour > 0 else 1.0
    std_up_mw = unknown_share * islands.error_std_mw[now, 0]
    std_down_mw = unknown_share * islands.error_std_mw[now, 1]

    spans = np.zeros((_SPAN_ROWS, WIDTH))
    level_mwh = state.store_mwh[row, LEVEL]
    battery_room_mw = _count_batteries(grid, state.store_mwh[row], hours_left, spans)
    store_room_mw = battery_room_mw
    for k in range(grid[0].batteries, grid[0].stores):
        store_room_mw += grid[0].power_mw[k]

    situation = Situation(
        units=units,
        grid=grid,
        island=island,
        status=state.status[row, :unit_count],
        last_mw=state.last_mw[row, :unit_count],
        available=_expected_availability(units, days.available[now:end], state.tripped[row]),
        hourly_needs_mw=islands.needs_mw[now:end],
        net_demand_mw=net_demand_mw,
        spans=spans,
        in_service=np.zeros((unit_count, WIDTH)),
        needs=needs_less_batteries(grid, level_mwh, needs_from_row(islands.needs_mw[now])),
        expected_needs=needs_less_batteries(grid, level_mwh, Needs(least_mw, most_mw, std_up_mw, std_down_mw)),
        demand_mw=expected_mw[0, 0],
        store_room_mw=store_room_mw,
        battery_room_mw=battery_room_mw,
    )
    _fill_spans(situation)
    return situation


@inlined
def _expected_series_mw(grid: Records, forecast_mw: Floats, last_sigmas: Floats) -> Floats:
    """Return the demand, wind and solar to expect, (hours, 3), as the last hour's errors fade by their correlation."""
    expected_mw = np.empty(forecast_mw.shape)
    for series in range(3):
        sigmas = last_sigmas[series]
        for ahead in range(len(forecast_mw)):
            sigmas *= grid[0].error_correlation[series]
            power_mw = forecast_mw[ahead, series]
            expected_mw[ahead, series] = outcome_mw(grid, series, power_mw, sigmas) if sigmas else power_mw
    return expected_mw


@inlined
def _expected_availability(units: Records, in_service: Bools, tripped: Bools) -> Bools:
    """Return which units are available, by hour and unit, if each broken one takes its mean time to repair."""
    available = np.empty((len(in_service), len(units)), np.bool_)
    for i in range(len(units)):
        repair_h = 1 / units[i].repair_chance if len(tripped) and tripped[i] else 0.0
        for ahead in range(len(in_service)):
            available[ahead, i] = in_service[ahead, i] and ahead >= repair_h
    return available


@inlined
def _count_batteries(grid: Records, store_mwh: Floats, hours_left: int, spans: Floats) -> float:
    """Enter the batteries' planned output in the first span, and return how much more they could give after an outage.

    Each heads for the level that is due, as in Commit-v0. Its room is taken to stay the same in the later spans.
    """
    room_mw = 0.0
    for k in range(grid[0].batteries):
        level_mwh = store_mwh[LEVEL, k]
        low_mw, _ = battery_range_mw(grid, k, level_mwh)
        planned_mw = output_towards_final_mw(grid, k, level_mwh, store_mwh[DUE, k], hours_left)
        spans[LOAD_MW, 0] -= planned_mw
        spans[CREDITED_SURPLUS_MW, 0] += planned_mw - low_mw
        room_mw += room_up_mw(grid, k, level_mwh, planned_mw)
    return room_mw


@inlined
def _fill_spans(situation: Situation) -> None:
    """Fill in the situation's `spans` and `in_service`.

    The floor serves the load down the priority list at full-load prices, with no least outputs and no starts. The last
    unit that it needs sets the marginal price.
    """
    spans = situation.spans
    traits = situation.island.traits
    priority_list = situation.island.priority_list
    spans[IS_COMING_HOUR, 0] = 1.0
    for span in range(WIDTH):
        begin = SPAN_STARTS_H[span]
        end = min(SPAN_STARTS_H[span + 1], len(situation.net_demand_mw))
        spans[SPAN_HOURS, span] = max(end - begin, 0)
        for ahead in range(begin, end):
            spans[LOAD_MW, span] += situation.net_demand_mw[ahead] / (end - begin)

        unserved_mw = spans[LOAD_MW, span]
        marginal_eur_per_mwh = traits[priority_list[0]].full_load_eur_per_mwh
        for i in priority_list:
            situation.in_service[i, span] = begin < end and situation.available[begin, i]
            if unserved_mw > 0 and situation.in_service[i, span]:
                marginal_eur_per_mwh = traits[i].full_load_eur_per_mwh
                output_mw = min(unserved_mw, situation.units[i].p_max_mw)
                spans[FLOOR_EUR, span] += marginal_eur_per_mwh * output_mw
                unserved_mw -= output_mw
        spans[SHORTAGE_PRICE, span] = _SHORTAGE_MARKUP * marginal_eur_per_mwh
        spans[SURPLUS_PRICE, span] = _SURPLUS_SHARE * marginal_eur_per_mwh
        if span > 0:
            spans[CREDITED_SURPLUS_MW, span] = np.inf


class Scratch(NamedTuple):
    """The working arrays of `estimate_commitment`, which only have meaning for the units that are online."""

    online: Ints  # The indices of those units.
    # By unit: its range in the coming hour, and the critical loss of the others if they have ample headroom.
    low_mw: Floats
    high_mw: Floats
    critical_mw: Floats
    # By unit and span. The last two are its governor's traits, as far as its headroom allows.
    output_mw: Floats
    ceiling_mw: Floats
    headroom_mw: Floats
    strength: Floats
    prompt_mw: Floats


@kernel
def new_scratch(unit_count: int) -> Scratch:
    """Return working arrays for an island of this many units."""
    by_unit = np.empty((3, unit_count))
    by_span = np.empty((5, unit_count, WIDTH))
    online = np.empty(unit_count, np.int64)
    return Scratch(
        online, by_unit[0], by_unit[1], by_unit[2], by_span[0], by_span[1], by_span[2], by_span[3], by_span[4]
    )


class _Totals(NamedTuple):
    """Sums over a commitment's units, with ample headroom, and what the stores and the load's relief add to them."""

    online_count: int
    inertia: float
    strength: float
    prompt_mw: float
    start_eur: float
    prompt_help_mw: float
    lasting_help_mw: float


@inlined
def estimate_commitment(situation: Situation, on: Floats, scratch: Scratch, estimate: Any, by_span: Floats) -> None:
    """Fill in a commitment's `ESTIMATE` record, and its estimate `by_span`. Units run where `on` is not 0."""
    grid = situation.grid
    estimate.excess_mw = output_range(situation.units, grid, on, situation.last_mw, scratch.low_mw, scratch.high_mw)
    totals = _sum_online_units(situation, on, scratch)
    estimate.start_eur = totals.start_eur
    _run_at_least_output(situation, totals, scratch, estimate, by_span)
    _serve_remaining_load(situation, on, scratch, by_span)
    _estimate_ufls(situation, totals, scratch, by_span)
    store(by_span, COST_EUR, load(by_span, COST_EUR) + load(by_span, UFLS_EUR))

    reach = Reach(estimate.least_mw, estimate.most_mw, estimate.excess_mw)
    estimate.shortfall_mw = shortfall_mw(reach, situation.needs)
    expected = situation.expected_needs
    risk_up_eur = _risk_eur(grid[0].fixed_penalty_eur, reach.most_mw - expected.least_mw, expected.margin_up_mw)
    risk_down_eur = _risk_eur(grid[0].fixed_penalty_eur, expected.most_mw - reach.least_mw, expected.margin_down_mw)
    estimate.risk_eur = risk_up_eur + risk_down_eur
    _check_later_hours(situation, on, scratch, estimate)


@inlined
def _sum_online_units(situation: Situation, on: Floats, scratch: Scratch) -> _Totals:
    """List the online units in `scratch.online`, and return their totals."""
    units = situation.units
    traits = situation.island.traits
    online_count = 0
    inertia = strength = prompt_mw = start_eur = 0.0
    for i in range(len(units)):
        if on[i]:
            scratch.online[online_count] = i
            online_count += 1
            inertia += units[i].inertia_mw_s_per_hz
            strength += traits[i].strength
            prompt_mw += traits[i].prompt_mw
            if situation.status[i] < 0:
                start_eur += start_cost_eur(units[i], -situation.status[i])
    grid = situation.grid[0]
    relief_mw = grid.damping_per_hz * grid.steady_drop_hz * situation.demand_mw
    prompt_help_mw = situation.store_room_mw + _PROMPT_RELIEF_SHARE * relief_mw
    lasting_help_mw = situation.battery_room_mw + relief_mw
    return _Totals(online_count, inertia, strength, prompt_mw, start_eur, prompt_help_mw, lasting_help_mw)


@inlined
def _run_at_least_output(
    situation: Situation, totals: _Totals, scratch: Scratch, estimate: Any, by_span: Floats
) -> None:
    """Put each online unit at its least output, and write the commitment's reach, its room, and the cost so far.

    It also writes each unit's `ceiling_mw` and `critical_mw`. Ramps count only in the coming hour.
    """
    is_coming_hour = load(situation.spans, IS_COMING_HOUR)
    least_mw = most_mw = cost_eur = splat(0.0)
    estimate.least_mw = estimate.most_mw = 0.0
    for k in range(totals.online_count):
        i = scratch.online[k]
        unit = situation.units[i]
        traits = situation.island.traits[i]
        in_service = load(situation.in_service, i)
        low_mw = scratch.low_mw[i]
        high_mw = scratch.high_mw[i]
        later_high_mw = max(min(unit.p_max_mw, rocof_cap_mw(situation.grid, unit, totals.inertia)), unit.p_min_mw)
        low_eur = running_cost_eur(unit, low_mw) if low_mw > unit.p_min_mw else traits.p_min_eur_per_h
        store(scratch.output_mw, i, in_service * if_above(is_coming_hour, 0.0, low_mw, unit.p_min_mw))
        store(scratch.ceiling_mw, i, in_service * if_above(is_coming_hour, 0.0, high_mw, later_high_mw))
        least_mw = least_mw + load(scratch.output_mw, i)
        most_mw = most_mw + load(scratch.ceiling_mw, i)
        cost_eur = cost_eur + in_service * if_above(is_coming_hour, 0.0, low_eur, traits.p_min_eur_per_h)
        estimate.least_mw += low_mw
        estimate.most_mw += high_mw

        others_inertia = totals.inertia + situation.grid[0].store_inertia - unit.inertia_mw_s_per_hz
        root_term_mw = math.sqrt(max(others_inertia * (totals.strength - traits.strength), 0.0))
        scratch.critical_mw[i] = root_term_mw + totals.prompt_mw - traits.prompt_mw + totals.prompt_help_mw
    store(by_span, ROOM_DOWN_MW, load(situation.spans, LOAD_MW) - least_mw)
    store(by_span, ROOM_UP_MW, most_mw - load(situation.spans, LOAD_MW))
    store(by_span, COST_EUR, cost_eur)


@inlined
def _serve_remaining_load(situation: Situation, on: Floats, scratch: Scratch, by_span: Floats) -> None:
    """Raise the outputs from their least, cheapest block first, until the load is served, and add the cost.

    A surplus is credited, and load that is left over is charged, at the span's prices.
    """
    spans = situation.spans
    unserved_mw = load(by_span, ROOM_DOWN_MW)
    # Where there is a surplus, the unserved load is negative, and so is its cost.
    surplus_price = if_above(unserved_mw, 0.0, 0.0, load(spans, SURPLUS_PRICE))
    cost_eur = load(by_span, COST_EUR) + larger(unserved_mw, 0.0 - load(spans, CREDITED_SURPLUS_MW)) * surplus_price
    for block in situation.island.cost_blocks:
        i = block.unit
        if not on[i]:
            continue
        end_mw = block.end_mw if block.beyond_critical else min(block.end_mw, scratch.critical_mw[i])
        output_mw = load(scratch.output_mw, i)
        block_room_mw = smaller(load(scratch.ceiling_mw, i), end_mw) - output_mw
        added_mw = larger(smaller(block_room_mw, unserved_mw), 0.0)
        store(scratch.output_mw, i, output_mw + added_mw)
        cost_eur = cost_eur + added_mw * block.eur_per_mwh
        unserved_mw = unserved_mw - added_mw
        if not any_above(unserved_mw, 0.0):
            break
    store(by_span, COST_EUR, cost_eur + larger(unserved_mw, 0.0) * load(spans, SHORTAGE_PRICE))


@inlined
def _estimate_ufls(situation: Situation, totals: _Totals, scratch: Scratch, by_span: Floats) -> None:
    """Write the cost of UFLS for the outputs in `scratch`. No critical loss is more than the survivors' headroom."""
    inertia = totals.inertia + situation.grid[0].store_inertia
    ample_mw_per_strength = _AMPLE_HEADROOM * math.sqrt(inertia / max(totals.strength, 1e-12))
    total_strength = splat(0.0)
    total_prompt_mw = splat(totals.prompt_help_mw)
    total_headroom_mw = splat(totals.lasting_help_mw)
    for k in range(totals.online_count):
        i = scratch.online[k]
        traits = situation.island.traits[i]
        headroom_mw = load(situation.in_service, i) * situation.units[i].p_max_mw - load(scratch.output_mw, i)
        # With a share s of ample headroom beyond its prompt response, a governor has s (2 - s) of its strength.
        ample_mw = max(traits.strength * ample_mw_per_strength, 1e-12)
        share = smaller(larger(headroom_mw - traits.prompt_mw, 0.0) * (1 / ample_mw), 1.0)
        store(scratch.strength, i, share * (2.0 - share) * traits.strength)
        store(scratch.prompt_mw, i, smaller(headroom_mw, traits.prompt_mw))
        store(scratch.headroom_mw, i, headroom_mw)
        total_strength = total_strength + load(scratch.strength, i)
        total_prompt_mw = total_prompt_mw + load(scratch.prompt_mw, i)
        total_headroom_mw = total_headroom_mw + headroom_mw

    ufls_eur = splat(0.0)
    for k in range(totals.online_count):
        i = scratch.online[k]
        unit = situation.units[i]
        others_strength = total_strength - load(scratch.strength, i)
        root_term_mw = square_root(larger(others_strength * (inertia - unit.inertia_mw_s_per_hz), 0.0))
        others_headroom_mw = total_headroom_mw - load(scratch.headroom_mw, i)
        critical_mw = smaller(root_term_mw + total_prompt_mw - load(scratch.prompt_mw, i), others_headroom_mw)
        ufls_eur = ufls_eur + larger(load(scratch.output_mw, i) - critical_mw, 0.0) * unit.ufls_eur_per_mw_h
    store(by_span, UFLS_EUR, ufls_eur)


@inlined
def _risk_eur(fixed_penalty_eur: float, spare_mw: float, std_mw: float) -> float:
    """Return the penalty to expect: the chance that a normal error exceeds `spare_mw`, times a typical penalty."""
    if std_mw <= 0 or spare_mw > 6 * std_mw:
        return 0.0
    chance = 0.5 * math.erfc(spare_mw / std_mw / math.sqrt(2))
    return chance * (fixed_penalty_eur + PENALTY_EUR * std_mw / 3)


@inlined
def _check_later_hours(situation: Situation, on: Floats, scratch: Scratch, estimate: Any) -> None:
    """Write the estimate's `later_shortfall_mw` and `stuck_mw`.

    For each later hour, it finds the least and the most that the units could generate after running as in `scratch`.
    """
    later_shortfall_mw = stuck_mw = 0.0
    for ahead in range(1, min(situation.island.summary[0].binding_h + 1, len(situation.net_demand_mw))):
        least_mw = most_mw = 0.0
        for i in range(len(on)):
            unit = situation.units[i]
            status = situation.status[i]
            if not situation.available[ahead, i]:
                continue
            if not situation.island.traits[i].is_slow:
                least_mw += unit.p_min_mw if unit.must_run else 0.0
                most_mw += unit.p_max_mw
            elif on[i]:
                output_mw = scratch.output_mw[i, 0]
                most_mw += min(unit.p_max_mw, output_mw + ahead * allowed_rise_mw(unit, unit.p_min_mw))
                ramp_down_mw = min(allowed_fall_mw(unit, unit.p_min_mw), unit.p_max_mw)
                too_high_to_stop = output_mw - (ahead - 1) * ramp_down_mw > allowed_fall_mw(unit, 0.0) + 1e-6
                if too_high_to_stop or unit.must_run or hours_held(unit, max(status, 0) + ahead) > 0:
                    least_mw += max(unit.p_min_mw, output_mw - ahead * ramp_down_mw)
                    stuck_mw += unit.p_max_mw if ahead == 1 else 0.0
            else:
                # It starts as soon as its minimum time off allows, and then ramps up.
                ramping_h = ahead - 1 - hours_held(unit, min(status, 0) - 1)
                if ramping_h >= 0:
                    ramp_up_mw = min(allowed_rise_mw(unit, unit.p_min_mw), unit.p_max_mw)
                    most_mw += min(unit.p_max_mw, allowed_rise_mw(unit, 0.0) + ramping_h * ramp_up_mw)
        needs = needs_from_row(situation.hourly_needs_mw[ahead])
        shortage_mw = needs.least_mw + needs.margin_up_mw - most_mw
        surplus_mw = least_mw - max(needs.most_mw - needs.margin_down_mw, 0.0)
        later_shortfall_mw += max(shortage_mw, surplus_mw, 0.0)
    estimate.later_shortfall_mw = later_shortfall_mw
    estimate.stuck_mw = stuck_mw
