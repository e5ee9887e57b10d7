"""Scores actions for the coming hour, from nothing but what an agent already knows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs import state as at
from fcuc_bench.envs.state import rewards_eur
from fcuc_bench.envs.transition import play_candidates, stop_the_broken
from fcuc_bench.model import System
from fcuc_bench.physics.records import pack

# Checks a batch of an environment's actions, and returns them as `play_hour` takes them, one a row.
ActionReader = Callable[[ArrayLike], Floats]


class Preview(NamedTuple):
    """What each of a batch of actions would come to in the coming hour.

    Attributes:
        reward: In EUR, (batch,).
        dispatch_mw: Each unit's and battery's output, (batch, N + B).
        ufls_mw: The UFLS that is charged for after each event, with the N units' outages first, (batch, events).
        penalty_eur: For violations, (batch,).
    """

    reward: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    penalty_eur: Floats


@dataclass(frozen=True, eq=False)
class KnownHour:
    """One episode's present state and the forecast of its coming hour.

    `bench` lets policies hold this, so no field may lead back to the environment, which has the real future. Each
    array is a copy, since a view would keep the whole of its base within reach.
    """

    system: System
    past: at.Past
    forecast: at.HourData
    tripped: Bools
    hours_left: int
    read_actions: ActionReader
    ufls_in_reward: bool
    outcome_shape: tuple[int, int, int]

    def preview(self, actions: ArrayLike) -> Preview:
        """Play each action as if the forecast came true, with the dynamics on file."""
        rows = self.read_actions(actions)
        if self.tripped.any():
            for action in rows:
                stop_the_broken(action, self.tripped)
        outcome = at.new_outcome(len(rows), self.outcome_shape)
        pasts = self.past.take(np.zeros(len(rows), np.int64))
        play_candidates(*pack(self.system), pasts, rows, self.forecast, self.hours_left, outcome)
        reward_eur = rewards_eur(outcome.totals, self.ufls_in_reward)
        return Preview(reward_eur, outcome.dispatch_mw, outcome.ufls_mw, outcome.totals[:, at.PENALTY])
