"""The distinct commitments of a fleet, in which equal units are interchangeable."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import product

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.model.scenario import Scenario
from fcuc_bench.model.system import System
from fcuc_bench.model.unit import Unit

# The distinct sets of online units. Equal units are interchangeable, so only their count matters.

Classes = Sequence[Sequence[int]]

MAX_COMMITMENTS = 16_384


def unit_classes(
    system: System, key: Callable[[Unit], Hashable] = lambda unit: tuple(unit.parameters().values())
) -> list[list[int]]:
    """Indices of the units that are equal in `key`, by default in every parameter."""
    classes: dict[Hashable, list[int]] = {}
    for i, unit in enumerate(system.units):
        classes.setdefault(key(unit), []).append(i)
    return list(classes.values())


def count_commitments(classes: Classes) -> int:
    return math.prod(len(members) + 1 for members in classes)


def all_counts(classes: Classes) -> Ints:
    """Every choice of how many units of each class run, a row each."""
    return np.array(list(product(*(range(len(members) + 1) for members in classes))), dtype=np.int64)


def first_in_order(classes: Classes, counts: Ints) -> Bools:
    """The commitments in which the first `counts` units of each class run."""
    online = np.zeros((*counts.shape[:-1], sum(map(len, classes))), dtype=np.bool_)
    for c, members in enumerate(classes):
        online[..., members] = counts[..., c, None] > np.arange(len(members))
    return online


def class_counts(classes: Classes, online: Bools) -> Ints:
    return np.stack([online[..., members].sum(axis=-1) for members in classes], axis=-1).astype(np.int64)


def survivors_of(online: Bools) -> Bools:
    """For commitments (..., N), who survives each unit's outage: (..., lost, N)."""
    return online[..., None, :] & ~np.eye(online.shape[-1], dtype=np.bool_)


# Equal units: fewer sets to price, and one way to break their ties.


def single_units(scenario: Scenario) -> Classes:
    return [[i] for i in range(len(scenario.system.units))]


def equal_units(scenario: Scenario) -> Classes:
    """A unit that must run, is ever out of service or trips in a shared event can stand for no other."""
    shared = scenario.system.events.trips[len(scenario.system.units) :].any(axis=0)
    alone = set(np.compress(~scenario.in_service.all(axis=0) | shared, scenario.system.unit_names))
    return unit_classes(
        scenario.system,
        lambda unit: unit.name if unit.must_run or unit.name in alone else (*unit.parameters().values(),),
    )


def ordered_classes(scenario: Scenario) -> Classes:
    """Classes of equal units, warmest first, in which some optimum runs a unit only with all before it.

    That holds if there are no minimum times and start-up cost is concave in the hours off, as then it is
    best to restart the unit that stopped last.
    """
    classes: list[list[int]] = []
    for members in equal_units(scenario):
        unit = scenario.system.units[members[0]]
        cold_h = unit.start_steps_h[-1]
        concave = (np.diff([0, *map(unit.start_cost_eur, range(1, cold_h + 2))], 2) <= 1e-9).all()
        if concave and unit.min_up_h == unit.min_down_h == 1:
            hours_off = (-scenario.initial_hours).clip(0, cold_h)
            classes.append(sorted(members, key=lambda i: hours_off[i]))
        else:
            classes.extend([i] for i in members)
    return classes


def first_runs_first(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Among equal units in the same initial state, give the first in order the earliest running hours."""
    ordered = schedule_mw.copy()
    for members in equal_units(scenario):
        states = [(scenario.initial_hours[i], scenario.initial_mw[i]) for i in members]
        for state in set(states):
            twins = [i for i, own in zip(members, states, strict=True) if own == state]
            ranked = sorted(twins, key=lambda i: (schedule_mw[:, i] == 0).tolist())
            ordered[:, twins] = schedule_mw[:, ranked]
    return ordered
