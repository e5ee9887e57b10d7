"""The corrective reserve constraint of Sarvarizadeh and others (see `tobit.py`), for any estimate of UFLS.

After the outage of any unit l, reserve and estimated UFLS must together cover its output p_l, and that UFLS is priced:

    reserve_l + UFLS_l >= p_l

The reserve is the survivors' capacity less their output. So the constraint asks for an estimate of at least the
outage's "shortfall":

    UFLS_l >= generation + margin - survivors' capacity

For a fixed commitment, the estimate is a convex curve of p_l that never falls, so this is a floor on p_l. The fast
path raises those floors and dispatches by merit order. Where ramps link the hours, a MIP picks each hour's commitment
from a list, under the constraints of `add_listed_constraints`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import add_total_output
from fcuc_bench.baselines.constraints.reserve import sum_over_survivors
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, Curves, output_ranges, survivor_capacity_mw
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem, Rule
from fcuc_bench.baselines.solver.search.commitments import CommitmentChoice

_MAX_ROUNDS = 100_000

# From commitments, (rows, units), and their hours' demands, to each outage's curve of UFLS against the lost power.
EstimateCurves = Callable[[Bools, Floats], Curves]


def corrective_formulation(estimate_curves: EstimateCurves, compact_rule: Rule | None = None) -> Formulation:
    """Return the corrective formulation for an estimate.

    `compact_rule` states the same in the units' own binaries, with no list of commitments, if the estimate allows it.
    """
    listed_rule = partial(add_listed_constraints, estimate_curves)
    return Formulation(
        rule=compact_rule or listed_rule,
        dispatcher=MeritOrder(partial(_narrow_ranges, estimate_curves)),
        infeasible_reason="no set of units within the RoCoF limit holds the reserve for every outage",
        compact=compact_rule is not None,
        listed_rule=listed_rule,
    )


def add_listed_constraints(estimate_curves: EstimateCurves, hour: Hour) -> None:
    """Add the estimate and the reserve constraint to a model that picks each hour's commitment from a list."""
    assert hour.chosen
    scenario = hour.problem.scenario
    listed = hour.chosen.commitments
    curves = estimate_curves(listed.online, scenario.demand_mw[listed.hour])
    _, high_mw, _ = output_ranges(scenario, listed.hour, listed.online)
    can_shed = curves.evaluate(high_mw) > 0
    _add_estimate(hour, hour.chosen, curves, can_shed)
    _add_reserve_constraints(hour, hour.chosen, curves, can_shed)


def _add_estimate(hour: Hour, chosen: CommitmentChoice, curves: Curves, can_shed: Bools) -> None:
    """Price a variable that lies above every piece of the picked commitment's curve:

        UFLS_l >= slope p_l + intercept - big M (1 - picked)

    `can_shed`, by listed commitment and lost unit, is True where the curve rises above 0.
    """
    ufls_mw = hour.variables(len(hour.system.units), name="estimate")
    commitment, lost = (can_shed & (hour.problem.unit_prices > 0)).nonzero()
    t = chosen.period[commitment]
    slope = curves.slope[commitment, lost]
    intercept_mw = curves.intercept_mw[commitment, lost]
    big_m_mw = (slope * hour.system.p_max_mw[lost, None] + intercept_mw).clip(0)
    piece_mw = slope * hour.output_mw[t, lost, None] + intercept_mw
    floor_mw = piece_mw - big_m_mw * (1 - chosen.weight[commitment, None])
    hour.require(ufls_mw[t, lost, None] >= floor_mw, where=big_m_mw > 0, name="estimate_piece")
    hour.shed(ufls_mw)


def _add_reserve_constraints(hour: Hour, chosen: CommitmentChoice, curves: Curves, can_shed: Bools) -> None:
    """Require that each outage has no shortfall, or else that one piece of its curve covers the shortfall.

    A binary in `credits` picks that piece. If the model keeps the narrowed ranges, they ensure all this in every hour
    whose generation is fixed. The constraints are then needed only where curtailment lets a ramp force more.
    """
    scenario = hour.problem.scenario
    system = hour.system
    margin_mw = hour.margin_mw[:, None]
    can_curtail = (scenario.most_generation_mw > scenario.net_demand_mw)[hour.index]
    needed = (can_curtail | (not chosen.narrowed))[:, None]
    can_shed = can_shed & needed[chosen.period]
    may_credit = chosen.value(can_shed)
    _, most_credits = hour.model.range_of(may_credit)
    pieces = curves.slope.shape[-1]
    credits = hour.variables((len(system.units), pieces), most_credits[..., None] > 0, integer=True, name="credits")
    hour.require(credits.sum(-1) <= may_credit, where=needed, name="one_credit")

    carried_mw = add_total_output(hour.model, hour.fleet)[:, None] + margin_mw
    shortfall_mw = carried_mw - sum_over_survivors(hour.model, system.p_max_mw * hour.on) - hour.fleet.room_mw[:, None]
    big_m_mw = system.p_max_mw + margin_mw
    hour.require(shortfall_mw <= big_m_mw * credits.sum(-1) + margin_mw * (1 - hour.on), where=needed, name="reserve")

    commitment, lost = can_shed.nonzero()
    t = chosen.period[commitment]
    intercept_mw = curves.intercept_mw[commitment, lost]
    piece_mw = curves.slope[commitment, lost] * hour.output_mw[t, lost, None] + intercept_mw
    # This is 0 only if both the commitment and the piece are picked.
    not_picked = 2 - chosen.weight[commitment, None] - credits[t, lost]
    slack_mw = (big_m_mw[t, lost, None] - intercept_mw.clip(max=0)) * not_picked
    hour.require(shortfall_mw[t, lost, None] <= piece_mw + slack_mw, name="corrective_reserve")


def _narrow_ranges(
    estimate_curves: EstimateCurves, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats
) -> Narrowed:
    """Return the ranges of fixed commitments under the corrective constraint. `low_mw` is raised in place."""
    scenario = problem.scenario
    curves = estimate_curves(online, scenario.demand_mw[hour])
    possible = _raise_floors(
        low_mw,
        high_mw,
        survivor_capacity_mw(scenario, online) - problem.reserve_margin_mw[hour, None],
        np.ascontiguousarray(curves.slope),
        np.ascontiguousarray(curves.intercept_mw),
        scenario.net_demand_mw[hour],
        scenario.most_generation_mw[hour],
    )
    return Narrowed(low_mw, high_mw, curves, possible)


@kernel
def _raise_floors(
    low_mw: Floats,
    high_mw: Floats,
    capacity_mw: Floats,
    slope: Floats,
    intercept_mw: Floats,
    least_generation_mw: Floats,
    most_generation_mw: Floats,
) -> Bools:
    """Raise `low_mw` in place until each outage's estimate covers its shortfall. Return True for each row where it can.

    A row is a commitment, and `capacity_mw` is the survivors', by row and lost unit. Higher floors may force more
    generation, with wind curtailed, which raises the floors again. So this repeats until generation settles.
    """
    possible = np.zeros(len(low_mw), np.bool_)
    for row in range(len(low_mw)):
        generation_mw = least_generation_mw[row]
        for _ in range(_MAX_ROUNDS):
            total_floor_mw = 0.0
            in_range = True
            for i in range(low_mw.shape[1]):
                shortfall_mw = generation_mw - capacity_mw[row, i]
                if high_mw[row, i] > 0 and shortfall_mw > SLACK_MW:
                    # The least output at which any piece of the curve reaches the shortfall.
                    floor_mw = np.inf
                    for k in range(slope.shape[2]):
                        reaches_at_mw = (shortfall_mw - intercept_mw[row, i, k]) / max(slope[row, i, k], 1e-12)
                        floor_mw = min(floor_mw, reaches_at_mw)
                    in_range &= floor_mw <= high_mw[row, i] + SLACK_MW
                    low_mw[row, i] = min(max(low_mw[row, i], floor_mw), high_mw[row, i])
                total_floor_mw += low_mw[row, i]
            if not in_range or total_floor_mw > most_generation_mw[row] + SLACK_MW:
                break
            if total_floor_mw <= generation_mw + 1e-10:
                possible[row] = True
                break
            generation_mw = total_floor_mw
    return possible
