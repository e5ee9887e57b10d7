"""The distinct commitments of a fleet that has equal units.

A commitment says which of the N units are online, as booleans (..., N). A class is a list of the indices of units that
are interchangeable. Only the number online in each class matters, so there are far fewer commitments to price.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import product

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.model.scenario import Scenario
from fcuc_bench.model.system import System
from fcuc_bench.model.unit import Unit

UnitClasses = Sequence[Sequence[int]]

# A fleet with more distinct commitments than this is too large for methods that list them all.
MAX_COMMITMENTS = 16_384


def _all_parameters(unit: Unit) -> Hashable:
    return tuple(unit.parameters().values())


def unit_classes(system: System, key: Callable[[Unit], Hashable] = _all_parameters) -> list[list[int]]:
    """Return the classes of units that have the same `key`, which by default is all their parameters."""
    classes: dict[Hashable, list[int]] = {}
    for i, unit in enumerate(system.units):
        classes.setdefault(key(unit), []).append(i)
    return list(classes.values())


def single_unit_classes(scenario: Scenario) -> UnitClasses:
    """Return one class for each unit, so that none is treated as interchangeable."""
    return [[i] for i in range(len(scenario.system.units))]


def interchangeable_classes(scenario: Scenario) -> UnitClasses:
    """Return the classes of units that are interchangeable throughout a scenario.

    A unit is in a class by itself if it must run, is ever out of service, or trips in an event besides its own outage.
    """
    system = scenario.system
    in_shared_event = system.events.trips[len(system.units) :].any(axis=0)
    ever_out_of_service = ~scenario.in_service.all(axis=0)
    unique_names = set(np.compress(ever_out_of_service | in_shared_event, system.unit_names))

    def class_key(unit: Unit) -> Hashable:
        return unit.name if unit.must_run or unit.name in unique_names else _all_parameters(unit)

    return unit_classes(system, class_key)


def ordered_classes(scenario: Scenario) -> UnitClasses:
    """Return classes of equal units, warmest first, such that some optimum runs a unit only with all before it.

    That holds if there are no minimum times and the start-up cost is concave in the hours off, since it is then best
    to restart the unit that stopped last. Any other unit gets a class to itself.
    """
    classes: list[list[int]] = []
    for members in interchangeable_classes(scenario):
        unit = scenario.system.units[members[0]]
        cold_after_h = unit.start_steps_h[-1]
        start_costs_eur = [0, *map(unit.start_cost_eur, range(1, cold_after_h + 2))]
        is_concave = (np.diff(start_costs_eur, 2) <= 1e-9).all()
        if is_concave and unit.min_up_h == unit.min_down_h == 1:
            hours_off = (-scenario.initial_hours).clip(0, cold_after_h)
            classes.append(sorted(members, key=lambda i: hours_off[i]))
        else:
            classes.extend([i] for i in members)
    return classes


def count_commitments(classes: UnitClasses) -> int:
    """Return the number of distinct commitments."""
    return math.prod(len(members) + 1 for members in classes)


def all_class_counts(classes: UnitClasses) -> Ints:
    """Return every choice of how many units of each class are online, (commitments, classes)."""
    choices = [range(len(members) + 1) for members in classes]
    return np.array(list(product(*choices)), dtype=np.int64)


def commitments_from_counts(classes: UnitClasses, counts: Ints) -> Bools:
    """Return the commitments (..., N) in which the first `counts` (..., classes) units of each class are online."""
    unit_count = sum(map(len, classes))
    online = np.zeros((*counts.shape[:-1], unit_count), dtype=np.bool_)
    for k, members in enumerate(classes):
        online[..., members] = counts[..., k, None] > np.arange(len(members))
    return online


def class_counts(classes: UnitClasses, online: Bools) -> Ints:
    """Return how many units of each class are online, (..., classes), in commitments (..., N)."""
    return np.stack([online[..., members].sum(axis=-1) for members in classes], axis=-1).astype(np.int64)


def survivors_of(online: Bools) -> Bools:
    """Return the units that are left online after each unit's outage, (..., lost unit, N), in commitments (..., N)."""
    return online[..., None, :] & ~np.eye(online.shape[-1], dtype=np.bool_)


def sort_equal_units(scenario: Scenario, schedule_mw: Floats) -> Floats:
    """Return the schedule with the columns of equal units sorted, so that ties between them always break one way.

    Among equal units that start in the same state, the first gets the column that runs earliest.
    """
    sorted_mw = schedule_mw.copy()
    for members in interchangeable_classes(scenario):
        states = {i: (scenario.initial_hours[i], scenario.initial_mw[i]) for i in members}
        for state in set(states.values()):
            twins = [i for i in members if states[i] == state]
            earliest_first = sorted(twins, key=lambda i: (schedule_mw[:, i] == 0).tolist())
            sorted_mw[:, twins] = schedule_mw[:, earliest_first]
    return sorted_mw
