"""Deal a vector environment's days out to its rows, each exactly once."""

from collections.abc import Sequence

import numpy as np

from fcuc_bench.envs import types as at
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.observation import Observation
from fcuc_bench.support.arrays import Bools


class DayQueue:
    """A row that finds no day left is `idle`. It is kept at the start of a day, so that its observation stays valid."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes, self._next, self._stream = episodes, 0, 0
        self.idle = np.zeros(len(episodes.state.clock), np.bool_)

    def rewind(self) -> None:
        """Every day gets the first row's seed, so that its truth does not depend on how many rows there are."""
        self._next, self._stream = 0, self._episodes.state.clock[0, at.STREAM]

    def deal(self, rows: Sequence[int], observations: Observation) -> None:
        run = self._episodes
        for row in rows:
            self.idle[row] = self._next == run.drawable
            run.state.clock[row, at.STREAM], run.state.clock[row, at.EPISODE] = self._stream, 0
            run.restart(row, 0 if self.idle[row] else self._next, observations)
            self._next += not self.idle[row]

    def is_through(self, over: Bools) -> bool:
        return self._next == self._episodes.drawable and bool((self.idle | over).all())
