"""What the error model says of the hours to come, and what a commitment then risks in penalties."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.policies.playing import Episode, Policy, play, replaying
from fcuc_bench.envs import state as at
from fcuc_bench.envs.observation import decode_observation, last_sigmas
from fcuc_bench.model import Scenario
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW
from fcuc_bench.model.forecast import outcomes_mw
from fcuc_bench.model.scenario import first_hours
from fcuc_bench.model.store import battery_range_mw
from fcuc_bench.physics.records import pack
from fcuc_bench.scoring.feasibility import output_range
from fcuc_bench.scoring.hour import PENALTY_EUR

# What the error model says of the hours to come, and what a set of units then risks in penalties.

_DRAWS = 2048
# An hour's net demand falls in one of these bins, by its rank among all that it may be, as a normal score.
BIN_EDGES = np.linspace(-3.5, 3.5, 22)
_BELOW = np.r_[0, ndtr(BIN_EDGES[1:-1]), 1]
BIN_CHANCES = np.diff(_BELOW)
# For the simulator, the bins are merged into these few outcomes.
_OUTCOME = np.digitize((BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2, [-1.5, -0.5, 0.5, 1.5])
_WEIGHTS = (np.arange(5)[:, None] == _OUTCOME) * BIN_CHANCES
OUTCOME_CHANCES = _WEIGHTS.sum(axis=1)
BINS_TO_OUTCOMES = _WEIGHTS / OUTCOME_CHANCES[:, None]


class Outlook(NamedTuple):
    """By hour: equally likely values of net demand and of the most that may be generated, both sorted.

    `carry` is the correlation of net demand's normal score with that of the hour before.
    """

    net_mw: Floats
    most_mw: Floats
    carry: Floats

    @property
    def edges_mw(self) -> Floats:
        return self.net_mw[:, (_BELOW * (self.net_mw.shape[1] - 1)).round().astype(np.int64)]

    @property
    def bins_mw(self) -> Floats:
        return (self.edges_mw[:, 1:] + self.edges_mw[:, :-1]) / 2

    @property
    def outcomes_mw(self) -> Floats:
        return np.asarray(self.bins_mw @ BINS_TO_OUTCOMES.T)

    def moves(self, t: int) -> Floats:
        """The chance of each bin in hour t, for each bin in the hour before."""
        means = self.carry[t] * (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2
        below = ndtr((BIN_EDGES[1:-1] - means[:, None]) / np.sqrt(1 - self.carry[t] ** 2))
        return np.asarray(np.diff(below, axis=1, prepend=0.0, append=1.0))


def outlook_of(day: Scenario, last_sigmas: Floats | None) -> Outlook:
    """`last_sigmas` has the errors of the hour before, and 0 for one that is unknown. With None there are none."""
    if last_sigmas is None:
        return Outlook(day.net_demand_mw[:, None], day.most_generation_mw[:, None], np.zeros(day.hours))
    correlations = day.system.forecast_error.correlations
    kept = correlations ** np.arange(day.hours + 1)[:, None] * (last_sigmas != 0)
    spread = np.sqrt(1 - kept**2)
    sigmas = (kept * last_sigmas)[1:, None] + spread[1:, None] * _normal_draws()
    real_mw = outcomes_mw(pack(day.system).grid, day.series_mw, sigmas)
    net_mw, variance = real_mw @ [1.0, -1.0, -1.0], real_mw[:, :128].var(axis=1) + 1e-12
    most_mw = np.maximum(real_mw[..., 0] - day.uncurtailable_mw[:, None], net_mw)
    carry = np.average(correlations * spread[:-1] / spread[1:], axis=1, weights=variance)
    return Outlook(np.sort(net_mw), np.sort(most_mw), carry)


def expected_penalty_eur(day: Scenario, outlook: Outlook, t: int, least_mw: Floats, most_mw: Floats) -> Floats:
    """For units and batteries that together can give from `least_mw` to `most_mw`."""
    return beyond_eur(day, outlook.net_mw[t], most_mw) + beyond_eur(day, -outlook.most_mw[t, ::-1], -least_mw)


def beyond_eur(day: Scenario, sorted_mw: Floats, limit_mw: Floats) -> Floats:
    """The mean penalty for those of these values that are above each limit."""
    first = np.searchsorted(sorted_mw, limit_mw + BALANCE_TOLERANCE_MW, side="right")
    count, above_mw = len(sorted_mw) - first, np.append(np.cumsum(sorted_mw[::-1])[::-1], 0.0)[first]
    fixed_eur = pack(day.system).grid["fixed_penalty_eur"][0]
    return np.asarray((count * fixed_eur + PENALTY_EUR * (above_mw - count * limit_mw)) / len(sorted_mw))


def reach_of(day: Scenario, online: Bools, past: at.Past | None = None) -> tuple[Floats, Floats, Bools]:
    """How far each set's units and the batteries can go in the next hour, and whether it keeps the RoCoF limit.

    `past` has a row for each set, and is by default the day's start.
    """
    (units, grid), count = pack(day.system), online.shape[1]
    past = past or at.past_of(day).take(np.zeros(len(online), np.int64))
    (low_mw, high_mw), sound = np.zeros((2, len(online), len(day.system.column_names))), np.empty(len(online), np.bool_)
    for row, on in enumerate(online.astype(np.float64)):
        sound[row] = output_range(units, grid, on, past.last_mw[row], low_mw[row], high_mw[row]) < 1e-5
        for k, level_mwh in enumerate(past.store_mwh[row, at.LEVEL]):
            low_mw[row, count + k], high_mw[row, count + k] = battery_range_mw(grid, k, level_mwh)
    return low_mw, high_mw, sound


@cache
def _normal_draws() -> Floats:
    """Evenly spread, and the same on every run."""
    from scipy.stats import qmc

    return np.asarray(ndtri(qmc.Sobol(3, scramble=False).random(_DRAWS) + 0.5 / _DRAWS))


# A policy's expected score from one episode. Penalties are rare and large, so a few draws would miss most.


def expected_score_eur(day: Scenario, policy: Policy, episode: Episode, seed: int, trips: bool) -> float:
    """Each hour's penalty for imbalance is replaced by its expectation, given what the policy knew."""
    system, total_eur = day.system, 0.0
    if policy.actions == "fleet":
        # The same day again in Commit-v0, whose observations can be decoded.
        episode = play(replaying(episode.schedule_mw[:, system.unit_columns] > 0), day, seed, True, trips)
    for observation, info in zip(episode.observations, episode.infos, strict=False):
        hour = first_hours(decode_observation(system, observation), 1)
        low_mw, high_mw, _ = reach_of(hour, info["dispatch_mw"][None, system.unit_columns] > 0)
        outlook = outlook_of(hour, last_sigmas(system, observation))
        penalty_eur = expected_penalty_eur(hour, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))[0]
        if any(violation.unit for violation in info["violations"]):
            penalty_eur = info["penalty_eur"]
        total_eur += info["operation_cost_eur"] + info["ufls_cost_eur"] + penalty_eur
    return float(total_eur)
