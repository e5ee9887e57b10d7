"""Fit and certify the estimator that sees headroom.

Take any dispatch, and call each survivor *free* or *pinned* by which side of min(free credit, pinned credit + h) it
is on. Giving the free ones their whole range cannot lower the critical loss. Taking all headroom from the pinned
ones lowers it by no more than that headroom. So an estimate is safe for every dispatch if, for each way to call
every unit off, free or pinned, the credits and a constant sum to that case's critical loss. That is a linear program.
A battery is always taken as pinned: the cases give it no room, and each MW of its room comes off the estimate.

Any solution is safe, and its cost only decides where it is tight. So several are fitted, each to the outages on
which it does best, as k-means does with its centres.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.accuracy import feasible_sample
from fcuc_bench.estimation.certificate import CreditProgram, certified_demand_mw, certify_for, demand_steps_mw
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.estimation.probes import SLOPE_TRIALS, bounding_system, clipping_can_help, worst_slip_mw
from fcuc_bench.estimation.sampling import draw_points, random_dispatches, with_moving_stores
from fcuc_bench.model import System, require_system
from fcuc_bench.model.commitments import Classes, survivors_of, unit_classes
from fcuc_bench.model.unit import DYNAMICS
from fcuc_bench.physics.frequency import (
    ACCURACY_MW,
    battery_room_mw,
    critical_loss_mw,
    most_room_mw,
    optimal_ufls,
    relief_mw,
)

MAX_CASES = 600_000
MOST_ESTIMATES = 12
_TRAINING_OUTAGES = 25_000
_MOST_EXAMPLES = 8000
_CHUNK = 50_000
# Another estimate is kept only if it captures this share more of the UFLS.
_WORTHWHILE = 0.0003
_PATIENCE = 3
_SEED = 1
# Every case gets this share of the largest unit on top: far more than the noise of the search for a critical loss.
_MARGIN_SHARE = 1e-4
_LEAST_MARGIN_MW = 0.001


class _Examples(NamedTuple):
    """Outages that shed, a row each. `steady_mw` is the critical loss that the steady state alone allows.

    The batteries' room is taken off both that and `lost_mw`.
    """

    survivors: Bools
    headroom_mw: Floats
    demand_mw: Floats
    lost_mw: Floats
    steady_mw: Floats
    ufls_mw: Floats


def certify_headroom(system: System) -> HeadroomTobit:
    """Make the `headroom` estimator, which never overshoots and sees each survivor's room. It can take minutes.

    Args:
        system: The island.

    Returns:
        A `HeadroomTobit`. The same system always gets the same one.
    """
    return certify_within(require_system(system), MAX_CASES, MOST_ESTIMATES)


def certify_within(system: System, most_cases: int, most_estimates: int) -> HeadroomTobit:
    if (lasting := bounding_system(system)) is not system:
        model, note = (
            certify_within(lasting, most_cases, most_estimates),
            "The certificate gives ultracapacitors unlimited energy. In our trials that never increased shedding.",
        )
        return dataclasses.replace(model, system=system, assumptions=(*model.assumptions, note))
    margin_mw = max(_MARGIN_SHARE * float(system.p_max_mw.max()), _LEAST_MARGIN_MW)
    if system.active_stores:
        margin_mw = max(margin_mw, min(4 * worst_slip_mw(system), ACCURACY_MW))
    if clipping_can_help(system) or worst_slip_mw(system) > margin_mw / 4:
        return _fall_back(system, "a MW of headroom does not always add from 0 to 1 MW to its critical loss")
    classes = unit_classes(system, lambda unit: tuple(getattr(unit, key) for key in DYNAMICS))
    if (counts := _cases(system, classes, most_cases)) is None:
        return _fall_back(system, f"it has over {most_cases:,} cases")
    demands_mw, sizes = demand_steps_mw(system, 4 * len(counts)), np.array([len(members) for members in classes])
    absent = counts[:, : len(classes)] + counts[:, len(classes) :] < sizes
    largest_mw = (absent * system.p_max_mw[[members[0] for members in classes]]).max(axis=1, keepdims=True)
    largest_mw = largest_mw.clip(_largest_machine_mw(system))
    # A step of demand gets the credit of its lower end, and must cover the critical loss at its upper end.
    critical_mw = np.column_stack([_critical_mw(system, classes, counts, demand_mw) for demand_mw in demands_mw[1:]])
    program = CreditProgram(
        np.column_stack([counts, np.ones(len(counts))]),
        demands_mw[:-1],
        np.minimum(critical_mw + margin_mw, largest_mw),
    )
    member = np.array([[i in members for members in classes] for i in range(len(system.units))], dtype=np.float64)
    solutions = np.array(_fit(program, member, _examples(system), most_estimates))
    free_mw, pinned_mw = (
        tuple(map(tuple, (part @ member.T).tolist())) for part in np.split(solutions[:, :-2], 2, axis=1)
    )
    assumptions = (
        "Every output is within its unit's limits.",
        f"A MW of headroom{' or of room' * bool(system.batteries)} adds from 0 to 1 MW to the critical loss, "
        f"to within {margin_mw:.3g} MW (no other case in {SLOPE_TRIALS:,} trials on this system).",
        *["More load damping never lowers the critical loss."] * bool(system.damping_pu),
        *["A MW of the plants' room adds at most 1 MW to the critical loss."] * bool(system.plants),
    )
    coverage = (
        f"Every dispatch: {len(counts):,} cases of units off, free or with inertia alone were simulated, and each "
        "other case holds one of them whose credits already cover the largest unit."
    )
    base_mw, rates = map(tuple, solutions[:, -2:].T.tolist())
    return HeadroomTobit(system, free_mw, pinned_mw, base_mw, rates, certified_demand_mw(system), coverage, assumptions)


def _largest_machine_mw(system: System) -> float:
    """Of the plants and stores that trip."""
    return max((own.most_mw / own.machines for own in system.converters if own.outages_per_year), default=0.0)


def _fall_back(system: System, reason: str) -> HeadroomTobit:
    plain = certify_for(system, most_room_mw(system))
    coverage = (
        f"FALL-BACK, as {reason}: this is only the larger of `certified` and the steady state. It is safe, but "
        f"captures less. {plain.coverage}"
    )
    credits = (plain.credit_mw,)
    return HeadroomTobit(
        system,
        credits,
        credits,
        (plain.store_credit_mw,),
        (plain.credit_per_demand,),
        plain.most_demand_mw,
        coverage,
        plain.assumptions,
    )


def _critical_mw(system: System, classes: Classes, counts: Floats, demand_mw: float) -> Floats:
    """A class's first unit stands for its free members, and its last for the pinned."""
    first, last, parts = [members[0] for members in classes], [members[-1] for members in classes], []
    for chunk in np.array_split(counts, len(counts) // _CHUNK + 1):
        copies = np.zeros((len(chunk), len(system.units)))
        copies[:, first] = chunk[:, : len(classes)]
        headroom_mw = copies * (system.p_max_mw - system.p_min_mw)
        copies[:, last] += chunk[:, len(classes) :]
        parts.append(critical_loss_mw(system, copies, demand_mw, headroom_mw, room_mw=0))
    return np.concatenate(parts)


def _cases(system: System, classes: Classes, most_cases: int) -> Floats | None:
    """The free and then the pinned count of each class, but for cases that hold one which rides through any loss."""
    growing: Floats = np.zeros((1, 2 * len(classes)))
    finished: list[Floats] = []
    for c in sorted(range(len(classes)), key=lambda c: -system.inertia_mw_s_per_hz[classes[c][0]]):
        size = len(classes[c])
        ways = [(free, pinned) for free in range(size + 1) for pinned in range(size + 1 - free)][1:]
        if len(growing) * (len(ways) + 1) + sum(map(len, finished)) > most_cases:
            return None
        cases = np.tile(growing, (len(ways), 1))
        cases[:, [c, len(classes) + c]] = np.repeat(ways, len(growing), axis=0)
        strong = _critical_mw(system, classes, cases, 0.0) >= max(system.p_max_mw.max(), _largest_machine_mw(system))
        finished.append(cases[strong])
        growing = np.concatenate([growing, cases[~strong]])
    return np.concatenate([growing[0 if system.store_inertia_mw_s_per_hz else 1 :], *finished])


def _examples(system: System) -> _Examples:
    rng = np.random.default_rng(_SEED)
    # The examples only decide where the estimate is tight, so a system that lacks some kinds makes do with the rest.
    anywhere_mw = random_dispatches(system, 50, rng)
    parts = [(anywhere_mw, anywhere_mw.sum(axis=1))]
    with contextlib.suppress(InputError):
        parts.append(draw_points(system, "train", _TRAINING_OUTAGES, _SEED)[:2])
    with contextlib.suppress(InputError):
        parts += [(held_mw, held_mw.sum(axis=1)) for held_mw in (feasible_sample(system, _SEED + k) for k in range(2))]
    dispatch_mw, demand_mw = (np.concatenate(part) for part in zip(*parts, strict=True))
    whole_mw = with_moving_stores(system, dispatch_mw, rng)
    ufls_mw, room_mw = optimal_ufls(system, whole_mw, demand_mw), battery_room_mw(system, whole_mw).sum(axis=1)
    row, lost = rng.permutation(np.argwhere(ufls_mw > 0))[:_MOST_EXAMPLES].reshape(-1, 2).T
    survivors = survivors_of(dispatch_mw[row] > 0)[np.arange(len(row)), lost]
    headroom_mw, lost_mw = (
        (system.p_max_mw - dispatch_mw[row]) * survivors,
        (dispatch_mw[row, lost] - room_mw[row]).clip(1e-9),
    )
    steady_mw = headroom_mw.sum(axis=1) + relief_mw(system, demand_mw[row])
    return _Examples(survivors, headroom_mw, demand_mw[row], lost_mw, steady_mw, ufls_mw[row, lost])


def _fit(program: CreditProgram, member: Floats, examples: _Examples, most_estimates: int) -> list[Floats]:
    """Add estimates one by one where the others miss most, and let each move toward the outages that it serves.

    A solution holds each class's free credit, each class's pinned credit, the constant and the credit per MW of demand.
    """
    survivors, headroom_mw, demand_mw, lost_mw, steady_mw, ufls_mw = examples
    rng, classes = np.random.default_rng(_SEED), member.shape[1]

    def credit_mw(solution: Floats) -> Floats:
        free_mw, pinned_mw = member @ solution[:classes], member @ solution[classes:-2]
        return np.asarray(
            (np.minimum(free_mw, pinned_mw + headroom_mw) * survivors).sum(axis=1)
            + solution[-2]
            + solution[-1] * demand_mw
        )

    def toward(weight: Floats, free_above_mw: Floats) -> Floats:
        """The least credit for these outages, with each survivor taken as free if its headroom is above this."""
        weight, free = weight / max(weight.sum(), 1e-12), headroom_mw >= free_above_mw
        cost = np.r_[
            weight @ (survivors & free) @ member, weight @ (survivors & ~free) @ member, 1.0, weight @ demand_mw
        ]
        return program.solve(cost + 1e-4)

    def improved(solution: Floats, others_mw: Floats) -> Floats:
        own_mw = credit_mw(solution)
        # An outage that another estimate serves only a little better still pulls a little.
        weight = np.exp(-(own_mw - others_mw).clip(0) / (0.002 * lost_mw))
        moved = toward(weight, member @ (solution[:classes] - solution[classes:-2]))
        return (
            moved if np.minimum(credit_mw(moved), others_mw).sum() < np.minimum(own_mw, others_mw).sum() else solution
        )

    floor_mw, typical_mw = (
        np.minimum(steady_mw, lost_mw),
        lost_mw[:, None] / survivors.sum(axis=1, keepdims=True).clip(1),
    )
    solutions = [toward(ufls_mw, typical_mw)]
    for _ in range(3):
        solutions[0] = improved(solutions[0], floor_mw)
    misses = 0
    while len(solutions) < most_estimates and len(lost_mw) and misses < _PATIENCE:
        covered_mw = np.min([floor_mw, *map(credit_mw, solutions)], axis=0)
        missed_mw, trials = (ufls_mw - (lost_mw - covered_mw)).clip(1e-9), []
        for seed in rng.choice(len(lost_mw), 3, p=missed_mw / missed_mw.sum()):
            apart = np.abs((survivors * 1.0 - survivors[seed]) @ member).sum(axis=1)
            trial = toward(missed_mw * np.exp(-3 * apart), typical_mw * rng.uniform(0.3, 1.5))
            trials.append(improved(improved(improved(trial, covered_mw), covered_mw), covered_mw))
        gains_mw = [(covered_mw - credit_mw(trial)).clip(0).sum() for trial in trials]
        if max(gains_mw) < _WORTHWHILE * ufls_mw.sum():
            misses += 1
        else:
            solutions.append(trials[int(np.argmax(gains_mw))])
    for _ in range(3):
        credits_mw = np.array([*map(credit_mw, solutions), floor_mw])
        for k, solution in enumerate(solutions):
            solutions[k] = improved(solution, np.delete(credits_mw, k, axis=0).min(axis=0))
            credits_mw[k] = credit_mw(solutions[k])
    return solutions
