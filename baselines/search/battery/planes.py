"""A set's least cost is convex in what it generates and in the battery's room, so tangent planes lie below it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.dispatch.ranges import BatteryRanges
from fcuc_bench.baselines.problem import DispatchRequest, DispatchResult, Problem
from fcuc_bench.baselines.search.commitments import Commitments
from fcuc_bench.support.arrays import Bools, Floats, Ints


class Options(NamedTuple):
    """The sets that can serve each hour beside a battery, sorted by hour. Those of one `kind` have the same costs."""

    hour: Ints
    online: Bools
    kind: Ints
    net_mw: Floats
    ranges: BatteryRanges

    def take(self, rows: Bools | Ints) -> "Options":
        ranges = BatteryRanges._make(part[rows] for part in self.ranges)
        return Options(self.hour[rows], self.online[rows], self.kind[rows], self.net_mw[rows], ranges)

    @property
    def columns(self) -> Commitments:
        return Commitments(self.hour, self.online, np.zeros(len(self.hour)))

    def request(self, generation_mw: Floats, room_mw: Floats) -> DispatchRequest:
        low_mw, high_mw = self.ranges[:2]
        return DispatchRequest(
            self.hour, low_mw, high_mw, np.minimum(generation_mw, high_mw.sum(axis=1) - 1e-9), room_mw
        )


def kinds_of(problem: Problem, hour: Ints, online: Bools) -> Ints:
    """A commitment costs the same in two hours if they have the same rule. Ours differ only by load damping."""
    scenario = problem.scenario
    rule = problem.programs.kind[hour] if problem.programs else hour * bool(scenario.system.damping_pu)
    key = (
        online @ 2.0 ** np.arange(online.shape[1])
        if online.shape[1] < 50
        else np.unique(online, axis=0, return_inverse=True)[1].ravel()
    )
    kind = np.unique(key, return_inverse=True)[1]
    return np.asarray(kind * scenario.hours + rule)


@dataclass
class Planes:
    """Rows of a kind, and of the EUR at nothing, for each MW generated and for each MW of room. Sorted by kind."""

    rows: Floats = field(default_factory=lambda: np.zeros((0, 4)))

    def add(self, kind: Ints, request: DispatchRequest, served: DispatchResult) -> None:
        per_generation, per_room = served.per_generation.round(4), served.per_room.round(4)
        constant_eur = served.cost_eur - per_generation * request.generation_mw - per_room * request.room_mw
        rows = np.vstack([self.rows, np.column_stack([kind, constant_eur, per_generation, per_room])])
        # Of parallel planes, only the highest counts.
        rows = rows[np.lexsort((-rows[:, 1], rows[:, 3], rows[:, 2], rows[:, 0]))]
        self.rows = rows[np.append(True, np.diff(rows[:, [0, 2, 3]], axis=0).any(axis=1))]

    def spans(self, kind: Ints) -> Ints:
        """Where each kind's rows begin and end."""
        kinds = self.rows[:, 0]
        return np.column_stack([np.searchsorted(kinds, kind), np.searchsorted(kinds, kind, side="right")])

    def of(self, kind: Ints) -> tuple[Ints, Floats]:
        """Every plane of each of these kinds: its place in `kind`, and its three terms."""
        first, end = self.spans(kind).T
        place = np.arange(len(kind)).repeat(end - first)
        return place, self.rows[np.arange(len(place)) + (end - np.cumsum(end - first))[place], 1:]
