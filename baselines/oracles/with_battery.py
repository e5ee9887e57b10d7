"""The oracle's objective for a small fleet beside one battery: the `headroom` estimate, and cuts from the simulator."""

from dataclasses import dataclass, field

import numpy as np

from fcuc_bench.baselines.mip.hour_program import Asked, Cuts, Served, serve
from fcuc_bench.baselines.mip.ranges import Shifts, shift_ranges
from fcuc_bench.baselines.oracles.tangents import outages_of
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.solution import Best
from fcuc_bench.estimation.estimators import HeadroomTobit
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_ROUNDS = 15
_CLOSE_MW = 0.0005


@dataclass
class Simulated:
    """`pool` has the cuts of each set and demand so far, a row each: the unit lost, then the terms of `Cuts`."""

    target: Target
    estimator: HeadroomTobit
    pool: dict[tuple[bytes, float], list[Floats]] = field(default_factory=dict)

    @property
    def scenario(self) -> Scenario:
        return self.target.scenario

    def shift_ranges(self, hour: Ints, online: Bools) -> Shifts:
        scenario = self.scenario
        return shift_ranges(scenario, hour, online, scenario.net_demand_mw, scenario.most_generation_mw)

    def candidate(self, schedule_mw: Floats) -> Best:
        return self.target.candidate(schedule_mw)

    def serve(self, asked: Asked, exact: bool = True) -> Served:
        """If `exact`, cuts are added until the cost is the simulator's, and the dispatch is the best that was met."""
        served, rows, rng = self._under_cuts(asked), np.arange(len(asked.hour)), np.random.default_rng(len(self.pool))
        found, best_eur = served, np.full(len(rows), np.inf)
        for _ in range(_ROUNDS * exact):
            cost_eur, missed = self._simulate(asked.take(rows), found, rng)
            better = cost_eur < best_eur[rows]
            served.dispatch_mw[rows[better]], best_eur[rows[better]] = found.dispatch_mw[better], cost_eur[better]
            if not len(rows := rows[missed]):
                break
            found = self._under_cuts(asked.take(rows))
            served.cost_eur[rows], served.per_generation[rows], served.per_room[rows] = found[:3]
        return served._replace(cost_eur=np.minimum(served.cost_eur, best_eur))

    def _keys(self, asked: Asked) -> list[tuple[bytes, float]]:
        damping = self.scenario.demand_mw[asked.hour] * self.scenario.system.damping_pu
        return list(zip(map(bytes, asked.high_mw > 0), damping.tolist(), strict=True))

    def _under_cuts(self, asked: Asked) -> Served:
        ends = np.cumsum([0, *map(len, self.pool.values())]).tolist()
        span = {key: ends[k : k + 2] for k, key in enumerate(self.pool)}
        spans = np.array([span.get(key, (0, 0)) for key in self._keys(asked)], np.int64).reshape(-1, 2)
        rows = np.reshape([cut for cuts in self.pool.values() for cut in cuts], (-1, asked.low_mw.shape[1] + 3))
        cuts = Cuts(spans, rows[:, 0].astype(np.int64), rows[:, 1].copy(), rows[:, 2:-1].copy(), rows[:, -1].copy())
        return serve(self.scenario, asked, self.target.ufls_eur_per_mw_h, self.estimator, cuts)

    def _simulate(self, asked: Asked, found: Served, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Each row's true cost, and the rows in which the plan missed some UFLS. Those get cuts."""
        system, online = self.scenario.system, asked.high_mw > 0
        (row, lost), ufls_mw = online.nonzero(), np.zeros(online.shape)
        outages = outages_of(
            system, online, found.dispatch_mw, asked.room_mw[:, None], self.scenario.demand_mw[asked.hour]
        )
        ufls_mw[row, lost] = (found.dispatch_mw[row, lost] - outages.critical_mw(system)).clip(0)
        missed = ((ufls_mw - found.ufls_mw)[row, lost] > _CLOSE_MW) & (self.target.ufls_eur_per_mw_h[lost] > 0)
        if missed.any():
            planes = outages.tangents_near(system, missed, rng)
            cuts, keys = (
                np.column_stack([lost[missed], planes.constant_mw, planes.per_headroom, planes.per_room]),
                self._keys(asked),
            )
            for own, cut in zip(row[missed][planes.smooth], cuts[planes.smooth], strict=True):
                self.pool.setdefault(keys[own], []).append(cut)
        return self.target.cost_eur(found.dispatch_mw, ufls_mw), np.unique(row[missed])
