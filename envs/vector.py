"""The native vector environments: all episodes step in compiled code, on several threads.

`DayVectorEnv` is Gymnasium's vector interface to an `Episodes` object, which holds the state and plays the hours. Each
sub-environment is a "row" of its arrays, and plays one day after another. In a vector `info`, each key has an array
over all rows, and `_key` says which rows have that key.
"""

import os
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._util.arrays import Bools, Floats, as_seed
from fcuc_bench._util.processes import usable_cores
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.one_island import CommitEpisodes, DispatchEpisodes, RepairedEpisodes
from fcuc_bench.envs.options import DayChoice, EnvOptions, takes_options
from fcuc_bench.envs.state import HourResults, rewards_eur, vector_info, with_writable_arrays
from fcuc_bench.envs.transition import RANDOM_DAY
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import as_forecast

# Fewer rows than this are done before another thread has woken.
_MIN_ROWS_PER_THREAD = 16
_MIN_CHUNK_ROWS = 8


class DayVectorEnv(VectorEnv):
    """What the vector environments share. They give the trajectories of `SyncVectorEnv`, in each mode of autoreset."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    episodes_class: ClassVar[type[Episodes]]

    def __init__(self, num_envs: int = 1, scenario: DayChoice | None = None, **keywords: Any) -> None:
        options = EnvOptions(num_envs, scenario, **keywords)
        if options.render_mode is not None:
            raise InputError("The native vector environment does not render; use vectorization_mode='sync'.")
        self.num_envs = options.num_envs
        self.numeric_info = options.numeric_info
        self.autoreset_mode = options.autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.episodes = self.episodes_class(options)
        self.single_observation_space = self.episodes.observation_space
        self.single_action_space = self.episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._max_steps = options.max_episode_steps
        self._queue = DayQueue(self.episodes) if options.each_day_once else None
        self._observations = self.episodes.new_observations()
        self._threads = max(1, min(options.threads or usable_cores(), self.num_envs // _MIN_ROWS_PER_THREAD))
        self._chunks = _shrinking_chunks(self.num_envs, self._threads)
        self._pools_by_pid: dict[int, ThreadPoolExecutor] = {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin a new day in every row, or in those of `options["reset_mask"]`.

        Row i takes `seed + i`, or its entry in a list of seeds. `options["scenario"]` names the day to play.
        """
        seeds: Sequence[int | None]
        if seed is None:
            seeds = [None] * self.num_envs
        elif isinstance(seed, int | np.integer):
            first_seed = as_seed(seed)
            super().reset(seed=first_seed)
            seeds = range(first_seed, first_seed + self.num_envs)
        else:
            seeds = seed
        options = dict(options or {})
        begins_new_pass = "reset_mask" not in options or not self.episodes.started
        if self._queue and "scenario" in options:
            raise InputError("With each_day_once, the days come in their order. Give them to make_vec as scenario=.")
        mask = _as_reset_mask(options.pop("reset_mask", np.ones(self.num_envs)))
        if len(seeds) != self.num_envs or mask.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        if not mask.all():
            self.episodes.require_started()

        rows = np.flatnonzero(mask).tolist()
        self.episodes.reset(rows, seeds, self, options, self._observations)
        if self._queue:
            if begins_new_pass:
                self._queue.rewind()
            self._queue.deal(rows, self._observations)
            mask &= ~self._queue.idle
        extra_info = _zero_other_rows(self.episodes.extra_info(), mask)
        return self._observations.copy(), self._reset_info(mask) | _with_row_masks(extra_info, mask)

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        """Play an hour in every row. A row whose episode is over ignores its action, and begins a new day."""
        episodes = self.episodes
        episodes.require_started()
        checked_actions = episodes.check_actions(actions, (self.num_envs,))
        was_truncated = self._is_truncated()
        begins_day = episodes.is_over() | was_truncated
        if self.autoreset_mode == AutoresetMode.DISABLED and begins_day.any():
            raise ResetNeeded("A day is over, and autoreset is disabled: call reset(options={'reset_mask': over}).")
        if self._max_steps:
            episodes.skip_to_end(was_truncated)

        results = self._step_on_threads(checked_actions)
        if self._queue:
            for array in results:
                array[self._queue.idle] = 0
            self._queue.deal(np.flatnonzero(begins_day | self._queue.idle).tolist(), self._observations)
        rewards = rewards_eur(results, episodes.options.ufls_in_reward)
        terminated = episodes.is_over()
        truncated = self._is_truncated()
        hour_info = vector_info(results, episodes.hours_played.copy())

        final_info = {}
        over = terminated | truncated
        if self.autoreset_mode == AutoresetMode.SAME_STEP and over.any():
            final_info = self._final_info(hour_info | episodes.extra_info(), over)
            hour_info = _zero_other_rows(hour_info, ~over)
            begins_day = over
            self._begin_next_days(np.flatnonzero(over).tolist())
        info = self._step_info(hour_info, begins_day) | final_info
        return self._observations.copy(), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return a row for each sub-environment, as a single environment's `action_masks` would give it."""
        return self.episodes.action_masks()

    @property
    def scenarios(self) -> list[Scenario]:
        """The day that each row is playing, as it was forecast."""
        return [as_forecast(day) for day in self.episodes.current_days()]

    @property
    def all_played(self) -> bool:
        """With `each_day_once`, whether every day has been played to its end."""
        if not self._queue:
            raise InputError("This environment draws its days for ever. Make it with each_day_once=True.")
        self.episodes.require_started()
        is_finished = self._queue.idle | self.episodes.is_over() | self._is_truncated()
        return self._queue.is_empty and bool(is_finished.all())

    def close_extras(self, **kwargs: Any) -> None:
        """End this process's threads."""
        if pool := self._pools_by_pid.pop(os.getpid(), None):
            pool.shutdown(wait=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools_by_pid": {}}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(with_writable_arrays(attributes))

    def _step_on_threads(self, actions: NDArray[Any]) -> HourResults:
        """Step all rows, and return their results. Each thread takes the next chunk of rows when it is free."""
        episodes = self.episodes
        results = episodes.new_results()
        # Each thread stops at one of the Nones.
        waiting = deque([*self._chunks, *[None] * self._threads])

        def step_chunks() -> None:
            while chunk := waiting.popleft():
                episodes.step(chunk.start, chunk.stop, actions, results, self._observations)

        # Ctrl-C can end a step half way. A reset is then needed.
        episodes.started = False
        other_threads = [self._thread_pool().submit(step_chunks) for _ in range(self._threads - 1)]
        step_chunks()
        for thread in other_threads:
            thread.result()
        episodes.started = True
        return results

    def _thread_pool(self) -> ThreadPoolExecutor:
        """Return this process's pool. Threads do not survive a fork, so a child makes a new one."""
        if os.getpid() not in self._pools_by_pid:
            self._pools_by_pid = {os.getpid(): ThreadPoolExecutor(self._threads - 1)}
        return self._pools_by_pid[os.getpid()]

    def _is_truncated(self) -> Bools:
        """Return, for each row, whether it has played `max_episode_steps` hours."""
        if self._max_steps is None:
            return np.zeros(self.num_envs, np.bool_)
        return np.asarray(self.episodes.hours_played >= self._max_steps)

    def _begin_next_days(self, rows: list[int]) -> None:
        """Begin a new day in these rows: the next in the queue, or else a random one."""
        if self._queue:
            self._queue.deal(rows, self._observations)
        else:
            for row in rows:
                self.episodes.restart(row, RANDOM_DAY, self._observations)

    def _step_info(self, hour_info: dict[str, Any], begins_day: Bools) -> dict[str, Any]:
        """Return a step's `info`: `hour_info` in the rows that played an hour, and a reset's in those that began a day.

        With `numeric_info`, every row has the keys of `hour_info`.
        """
        is_active = ~self._queue.idle if self._queue else np.ones(self.num_envs, np.bool_)
        if self.numeric_info:
            info = _with_row_masks(hour_info, np.ones(self.num_envs, np.bool_))
        else:
            info = _with_row_masks(hour_info, ~begins_day & is_active) | self._reset_info(begins_day & is_active)
        return info | _with_row_masks(self.episodes.extra_info(), is_active)

    def _reset_info(self, begins_day: Bools) -> dict[str, Any]:
        """Return the `info` of the rows that have just begun a day: its name, or with `numeric_info` all zeros."""
        if not begins_day.any():
            return {}
        if self.numeric_info:
            zeros = vector_info(self.episodes.new_results(), np.zeros(self.num_envs, np.int64))
            return _with_row_masks(zeros, begins_day)
        names = np.full(self.num_envs, None, dtype=object)
        names[begins_day] = [day.name for day in self.episodes.current_days(begins_day)]
        return _with_row_masks({"scenario": names}, begins_day)

    def _final_info(self, hour_info: dict[str, Any], over: Bools) -> dict[str, Any]:
        """Return `final_obs` and `final_info`, which keep the last step of the rows that are reset in the same step."""
        observations = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(over):
            observations[row] = self._observations[row].copy()
        last_info = _with_row_masks(_zero_other_rows(hour_info, over), over.copy())
        return _with_row_masks({"final_obs": observations, "final_info": last_info}, over.copy())


class DayQueue:
    """Deals an environment's days out to its rows in their order, each exactly once.

    A row that finds no day left is `idle`. It is kept at the start of a day, so that its observation stays valid.
    """

    def __init__(self, episodes: Episodes) -> None:
        self.idle = np.zeros(episodes.options.num_envs, np.bool_)
        self._episodes = episodes
        self._next_day = 0
        self._stream = 0

    @property
    def is_empty(self) -> bool:
        """True if every day has been dealt."""
        return self._next_day == len(self._episodes.days.drawable)

    def rewind(self) -> None:
        """Go back to the first day. All days get the first row's seed, so the number of rows changes no day's truth."""
        self._next_day = 0
        self._stream = self._episodes.state.progress["stream"][0]

    def deal(self, rows: Sequence[int], observations: Observation) -> None:
        """Begin the next day in each of these rows, or make it idle, and write its observation."""
        for row in rows:
            self.idle[row] = self.is_empty
            self._episodes.start_stream(row, self._stream)
            if self.idle[row]:
                self._episodes.restart(row, 0, observations)
            else:
                self._episodes.restart(row, self._next_day, observations)
                self._next_day += 1


def _shrinking_chunks(rows: int, threads: int) -> list[range]:
    """Split the rows into chunks for the threads. The last are small, so that no thread waits long for a slower one."""
    if threads == 1:
        return [range(rows)]
    chunks = []
    first = 0
    while first < rows:
        size = max((rows - first) // (threads + 1), _MIN_CHUNK_ROWS)
        chunks.append(range(first, min(first + size, rows)))
        first += size
    return chunks


def _as_reset_mask(values: ArrayLike) -> Bools:
    """Return a user's `reset_mask` as a new array of booleans, or raise `InputError`."""
    mask = np.asarray(values)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise InputError("A reset_mask holds a 0 or a 1, or a bool, for each environment. It is no list of indices.")
    return mask.astype(np.bool_)


def _with_row_masks(info: dict[str, Any], rows: Bools) -> dict[str, Any]:
    """Return `info` with `rows` under `_key` for each key, or nothing if no row has them."""
    if not rows.any():
        return {}
    return info | {f"_{key}": rows for key in info}


def _zero_other_rows(info: dict[str, Any], rows: Bools) -> dict[str, Any]:
    """Return a copy of `info` whose arrays are zero outside `rows`."""
    # Transposing puts the rows last, where they broadcast. False keeps each array's dtype.
    return {key: np.where(rows, values.T, False).T for key, values in info.items()}


class IslandVectorEnv(DayVectorEnv):
    """A vector environment whose spaces are those of one system."""

    def __init__(self, num_envs: int = 1, scenario: DayChoice | None = None, **keywords: Any) -> None:
        super().__init__(num_envs, scenario, **keywords)
        self.system = self.episodes.scenarios[0].system


@takes_options("Commit-v0")
class CommitVectorEnv(IslandVectorEnv):
    """The vector form of `CommitEnv`."""

    episodes_class = CommitEpisodes


@takes_options("Dispatch-v0")
class DispatchVectorEnv(IslandVectorEnv):
    """The vector form of `DispatchEnv`."""

    episodes_class = DispatchEpisodes


@takes_options("Dispatch-v1")
class RepairedDispatchVectorEnv(IslandVectorEnv):
    """The vector form of `RepairedDispatchEnv`."""

    episodes_class = RepairedEpisodes
