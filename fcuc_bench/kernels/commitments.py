"""The distinct sets of online units. Equal units are interchangeable, so only their count matters."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import product

import numpy as np

from fcuc_bench.support.arrays import Bools, Ints
from fcuc_bench.system import System, Unit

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
