"""Fit the `headroom` estimator so that it never exceeds optimal UFLS. With h a survivor's headroom, it is

    max(0, lost power - sum over the survivors of min(free credit, pinned credit + h) - constant - d * demand).

Call a survivor *free* or *pinned* by which side of that minimum it is on. Giving the free ones their whole range cannot
lower the critical loss, which is the largest loss that needs no shedding. Taking all headroom from the pinned ones
lowers it by no more than that headroom. So the estimate is safe for every dispatch if, for each *case*, or way to call
every unit off, free or pinned,

    sum of free credits + sum of pinned credits + constant + d * demand >= min(critical loss, largest possible loss).

That is a linear program. The cases give a battery no room, and each MW of its room comes off the estimate. Any solution
is safe, and its cost only decides where it is tight. So several are fitted, each to the outages on which it does best,
as k-means does with its centres. Units with equal dynamics form a *class*, and share their credits.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import certificate
from fcuc_bench.estimation.accuracy import feasible_sample
from fcuc_bench.estimation.estimators import FALL_BACK_PREFIX, HeadroomTobit
from fcuc_bench.estimation.probes import SLOPE_TRIALS, bounding_system, clipping_can_help, slope_violation_mw
from fcuc_bench.estimation.sampling import draw_points, random_dispatches, with_moving_stores
from fcuc_bench.model import System, require_system
from fcuc_bench.model.commitments import UnitClasses, survivors_of, unit_classes
from fcuc_bench.model.unit import DYNAMICS_FIELDS
from fcuc_bench.physics.frequency import (
    ACCURACY_MW,
    battery_room_mw,
    critical_loss_mw,
    most_battery_room_mw,
    optimal_ufls,
    relief_mw,
)

MAX_CASES = 600_000
_MAX_ESTIMATES = 12
_CASES_PER_CHUNK = 50_000
_TRAINING_OUTAGES = 25_000
_MAX_EXAMPLES = 8000
_SEED = 1
# Another estimate is kept only if it captures this share more of the UFLS. The search ends after so many failures.
_MIN_GAIN_SHARE = 0.0003
_MAX_FAILURES = 3
# Every case gets this share of the largest unit on top: far more than the noise of the search for a critical loss.
_MARGIN_SHARE = 1e-4
_MIN_MARGIN_MW = 0.001


def certify_headroom(system: System) -> HeadroomTobit:
    """Make the `headroom` estimator, which never overshoots and sees each survivor's room. It can take minutes.

    Args:
        system: The island.

    Returns:
        A `HeadroomTobit`. The same system always gets the same one.
    """
    return certify_within(require_system(system), MAX_CASES, _MAX_ESTIMATES)


def certify_within(system: System, max_cases: int, max_estimates: int) -> HeadroomTobit:
    """Return the certified estimator, or a fall-back if the system has too many cases or fails a probe."""
    relaxed_system = bounding_system(system)
    if relaxed_system is not system:
        model = certify_within(relaxed_system, max_cases, max_estimates)
        note = "The certificate gives ultracapacitors unlimited energy. In our trials that never increased shedding."
        return dataclasses.replace(model, system=system, assumptions=(*model.assumptions, note))

    margin_mw = max(_MARGIN_SHARE * float(system.p_max_mw.max()), _MIN_MARGIN_MW)
    if system.active_stores:
        margin_mw = max(margin_mw, min(4 * slope_violation_mw(system), ACCURACY_MW))
    if clipping_can_help(system) or slope_violation_mw(system) > margin_mw / 4:
        return _fall_back(system, "a MW of headroom does not always add from 0 to 1 MW to its critical loss")
    classes = unit_classes(system, lambda unit: tuple(getattr(unit, key) for key in DYNAMICS_FIELDS))
    counts = _enumerate_cases(system, classes, max_cases)
    if counts is None:
        return _fall_back(system, f"it has over {max_cases:,} cases")

    program = _credit_program(system, classes, counts, margin_mw)
    in_class = np.array([[i in members for members in classes] for i in range(len(system.units))], dtype=np.float64)
    solutions = np.array(_fit_estimates(program, in_class, _draw_examples(system), max_estimates))
    class_free_mw, class_pinned_mw = np.split(solutions[:, :-2], 2, axis=1)
    return HeadroomTobit(
        system,
        free_mw=tuple(map(tuple, (class_free_mw @ in_class.T).tolist())),
        pinned_mw=tuple(map(tuple, (class_pinned_mw @ in_class.T).tolist())),
        base_mw=tuple(solutions[:, -2].tolist()),
        credit_per_demand=tuple(solutions[:, -1].tolist()),
        most_demand_mw=certificate.certified_demand_mw(system),
        coverage=f"Every dispatch: {len(counts):,} cases of units off, free or with inertia alone were simulated, and "
        "each other case holds one of them whose credits already cover the largest unit.",
        assumptions=_list_assumptions(system, margin_mw),
    )


def _list_assumptions(system: System, margin_mw: float) -> tuple[str, ...]:
    reserve = "headroom or of room" if system.batteries else "headroom"
    assumptions = [
        certificate.ASSUMES_OUTPUT_LIMITS,
        f"A MW of {reserve} adds from 0 to 1 MW to the critical loss, to within {margin_mw:.3g} MW "
        f"(no other case in {SLOPE_TRIALS:,} trials on this system).",
    ]
    if system.damping_pu:
        assumptions.append(certificate.ASSUMES_DAMPING_HELPS)
    if system.plants:
        assumptions.append("A MW of the plants' room adds at most 1 MW to the critical loss.")
    return tuple(assumptions)


def _fall_back(system: System, reason: str) -> HeadroomTobit:
    """Return the `certified` estimator in the form of a `HeadroomTobit`, which adds the steady state's estimate."""
    certified = certificate.certify_for_room(system, most_battery_room_mw(system))
    return HeadroomTobit(
        system,
        free_mw=(certified.credit_mw,),
        pinned_mw=(certified.credit_mw,),
        base_mw=(certified.store_credit_mw,),
        credit_per_demand=(certified.credit_per_demand,),
        most_demand_mw=certified.most_demand_mw,
        coverage=f"{FALL_BACK_PREFIX}, as {reason}: this is only the larger of `certified` and the steady state. "
        f"It is safe, but captures less. {certified.coverage}",
        assumptions=certified.assumptions,
        is_fall_back=True,
    )


def _enumerate_cases(system: System, classes: UnitClasses, max_cases: int) -> Floats | None:
    """Return a row for each case, with each class's free count and then its pinned count; None if there are too many.

    A case that rides through any loss grows no further, as its credits cover the larger cases too.
    """
    largest_loss_mw = max(system.p_max_mw.max(), _largest_converter_loss_mw(system))
    growing: Floats = np.zeros((1, 2 * len(classes)))
    finished: list[Floats] = []
    for c in certificate.classes_by_inertia(system, classes):
        size = len(classes[c])
        choices = [(free, pinned) for free in range(size + 1) for pinned in range(size + 1 - free) if free or pinned]
        if len(growing) * (len(choices) + 1) + sum(map(len, finished)) > max_cases:
            return None
        cases = np.tile(growing, (len(choices), 1))
        cases[:, [c, len(classes) + c]] = np.repeat(choices, len(growing), axis=0)
        rides_through = _critical_losses_mw(system, classes, cases, 0.0) >= largest_loss_mw
        finished.append(cases[rides_through])
        growing = np.concatenate([growing, cases[~rides_through]])
    # The first case has no unit online, which is a blackout unless a store has inertia.
    return np.concatenate([growing if system.store_inertia_mw_s_per_hz else growing[1:], *finished])


def _credit_program(
    system: System, classes: UnitClasses, counts: Floats, margin_mw: float
) -> certificate.CreditProgram:
    """Simulate every case at each step of demand, and return the linear program of the module's docstring."""
    edges_mw = certificate.demand_edges_mw(system, 4 * len(counts))
    critical_mw = np.column_stack([_critical_losses_mw(system, classes, counts, edge_mw) for edge_mw in edges_mw[1:]])
    online_counts = counts[:, : len(classes)] + counts[:, len(classes) :]
    largest_mw = certificate.largest_absent_mw(system, classes, online_counts).clip(_largest_converter_loss_mw(system))
    needed_mw = np.minimum(critical_mw + margin_mw, largest_mw)
    return certificate.CreditProgram(np.column_stack([counts, np.ones(len(counts))]), edges_mw[:-1], needed_mw)


def _critical_losses_mw(system: System, classes: UnitClasses, counts: Floats, demand_mw: float) -> Floats:
    """Simulate each case's critical loss. A class's first unit stands for its free members, its last for the pinned."""
    first_units = [members[0] for members in classes]
    last_units = [members[-1] for members in classes]
    parts = []
    for chunk in np.array_split(counts, len(counts) // _CASES_PER_CHUNK + 1):
        copies = np.zeros((len(chunk), len(system.units)))
        copies[:, first_units] = chunk[:, : len(classes)]
        headroom_mw = copies * (system.p_max_mw - system.p_min_mw)
        copies[:, last_units] += chunk[:, len(classes) :]
        parts.append(critical_loss_mw(system, copies, demand_mw, headroom_mw, room_mw=0))
    return np.concatenate(parts)


def _largest_converter_loss_mw(system: System) -> float:
    """Return the size of the largest machine among the plants and stores that can trip."""
    tripping = [converter for converter in system.converters if converter.outages_per_year]
    return max((converter.most_mw / converter.machines for converter in tripping), default=0.0)


class _Examples(NamedTuple):
    """Outages that shed, a row each. The batteries' room is taken off `lost_mw`."""

    survivors: Bools
    headroom_mw: Floats
    demand_mw: Floats
    lost_mw: Floats
    steady_mw: Floats  # The critical loss of the steady state alone, without the batteries.
    ufls_mw: Floats


def _draw_examples(system: System) -> _Examples:
    """Return seeded outages to fit to. They only decide where the estimate is tight, so any kind may be missing."""
    rng = np.random.default_rng(_SEED)
    random_mw = random_dispatches(system, 50, rng)
    parts = [(random_mw, random_mw.sum(axis=1))]
    with contextlib.suppress(InputError):
        points = draw_points(system, "train", _TRAINING_OUTAGES, _SEED)
        parts.append((points.dispatch_mw, points.demand_mw))
    with contextlib.suppress(InputError):
        samples = [feasible_sample(system, seed) for seed in (_SEED, _SEED + 1)]
        parts += [(sample_mw, sample_mw.sum(axis=1)) for sample_mw in samples]
    dispatch_mw, demand_mw = (np.concatenate(part) for part in zip(*parts, strict=True))
    with_stores_mw = with_moving_stores(system, dispatch_mw, rng)
    ufls_mw = optimal_ufls(system, with_stores_mw, demand_mw)
    room_mw = battery_room_mw(system, with_stores_mw).sum(axis=1)
    row, lost_unit = rng.permutation(np.argwhere(ufls_mw > 0))[:_MAX_EXAMPLES].reshape(-1, 2).T
    survivors = survivors_of(dispatch_mw[row] > 0)[np.arange(len(row)), lost_unit]
    headroom_mw = (system.p_max_mw - dispatch_mw[row]) * survivors
    lost_mw = (dispatch_mw[row, lost_unit] - room_mw[row]).clip(1e-9)
    steady_mw = headroom_mw.sum(axis=1) + relief_mw(system, demand_mw[row])
    return _Examples(survivors, headroom_mw, demand_mw[row], lost_mw, steady_mw, ufls_mw[row, lost_unit])


def _fit_estimates(
    program: certificate.CreditProgram, in_class: Floats, examples: _Examples, max_estimates: int
) -> list[Floats]:
    """Return safe solutions, added one by one where the others miss most UFLS. Less credit is a tighter estimate.

    A solution holds each class's free credit, each class's pinned credit, the constant and d. `in_class` is 1 where a
    unit belongs to a class, (units, classes).
    """
    survivors, headroom_mw, demand_mw, lost_mw, steady_mw, ufls_mw = examples
    rng = np.random.default_rng(_SEED)
    free_part = slice(in_class.shape[1])
    pinned_part = slice(in_class.shape[1], -2)

    def total_credit_mw(solution: Floats) -> Floats:
        by_unit_mw = np.minimum(in_class @ solution[free_part], in_class @ solution[pinned_part] + headroom_mw)
        return np.asarray((by_unit_mw * survivors).sum(axis=1) + solution[-2] + solution[-1] * demand_mw)

    def solve_for(weight: Floats, free_above_mw: Floats) -> Floats:
        """Minimise the examples' weighted credit, with a survivor taken as free if it has this much headroom."""
        weight = weight / max(weight.sum(), 1e-12)
        is_free = headroom_mw >= free_above_mw
        free_cost = weight @ (survivors & is_free) @ in_class
        pinned_cost = weight @ (survivors & ~is_free) @ in_class
        return program.solve(np.r_[free_cost, pinned_cost, 1.0, weight @ demand_mw] + 1e-4)

    def improve(solution: Floats, others_mw: Floats, rounds: int) -> Floats:
        """Refit a solution to the examples on which its credit is below, or nearly below, that of the others."""
        for _ in range(rounds):
            credit_mw = total_credit_mw(solution)
            weight = np.exp(-(credit_mw - others_mw).clip(0) / (0.002 * lost_mw))
            refitted = solve_for(weight, in_class @ (solution[free_part] - solution[pinned_part]))
            if np.minimum(total_credit_mw(refitted), others_mw).sum() < np.minimum(credit_mw, others_mw).sum():
                solution = refitted
        return solution

    steady_credit_mw = np.minimum(steady_mw, lost_mw)
    even_share_mw = lost_mw[:, None] / survivors.sum(axis=1, keepdims=True).clip(1)
    solutions = [improve(solve_for(ufls_mw, even_share_mw), steady_credit_mw, rounds=3)]

    failures = 0
    while len(solutions) < max_estimates and len(lost_mw) and failures < _MAX_FAILURES:
        least_credit_mw = np.min([steady_credit_mw, *map(total_credit_mw, solutions)], axis=0)
        missed_mw = (ufls_mw - (lost_mw - least_credit_mw)).clip(1e-9)
        trials = []
        # Each trial is fitted to the examples whose survivors are like those of one that is missed.
        for centre in rng.choice(len(lost_mw), 3, p=missed_mw / missed_mw.sum()):
            distance = np.abs((survivors * 1.0 - survivors[centre]) @ in_class).sum(axis=1)
            trial = solve_for(missed_mw * np.exp(-3 * distance), even_share_mw * rng.uniform(0.3, 1.5))
            trials.append(improve(trial, least_credit_mw, rounds=3))
        gains_mw = [(least_credit_mw - total_credit_mw(trial)).clip(0).sum() for trial in trials]
        if max(gains_mw) < _MIN_GAIN_SHARE * ufls_mw.sum():
            failures += 1
        else:
            solutions.append(trials[int(np.argmax(gains_mw))])

    for _ in range(3):
        credits_mw = np.array([*map(total_credit_mw, solutions), steady_credit_mw])
        for k, solution in enumerate(solutions):
            solutions[k] = improve(solution, np.delete(credits_mw, k, axis=0).min(axis=0), rounds=1)
            credits_mw[k] = total_credit_mw(solutions[k])
    return solutions
