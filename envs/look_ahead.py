"""Score actions for the coming hour without playing them, from nothing but what an agent already knows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.envs.state import PENALTY, HourData, Past, ResultsShape, new_hour_results, rewards_eur
from fcuc_bench.envs.transition import play_candidates, stop_tripped_units
from fcuc_bench.model import System
from fcuc_bench.physics.records import pack

# A function that checks a batch of an environment's actions, and returns the commitment or dispatch of each as a row.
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

    Attributes:
        system: The island.
        past: The state of its units and batteries, as one row.
        forecast: The coming hour, as one row.
        tripped: Which units are broken. It is empty if units do not trip.
        hours_left: The hours until the day's end, the coming one included.
        read_actions: Turns the environment's actions into commitments or dispatches.
        ufls_in_reward: Whether the reward counts the cost of UFLS.
        results_shape: The widths of the arrays in the environment's `info`.
    """

    system: System
    past: Past
    forecast: HourData
    tripped: Bools
    hours_left: int
    read_actions: ActionReader
    ufls_in_reward: bool
    results_shape: ResultsShape

    def preview(self, actions: ArrayLike) -> Preview:
        """Return what each action would come to if the forecast came true, with the dynamics on file."""
        action_rows = self.read_actions(actions)
        if self.tripped.any():
            for action in action_rows:
                stop_tripped_units(action, self.tripped)
        results = new_hour_results(len(action_rows), self.results_shape)
        repeated_past = self.past.take(np.zeros(len(action_rows), np.int64))
        play_candidates(*pack(self.system), repeated_past, action_rows, self.forecast, self.hours_left, results)
        reward_eur = rewards_eur(results, self.ufls_in_reward)
        return Preview(reward_eur, results.dispatch_mw, results.ufls_mw, results.totals[:, PENALTY])
