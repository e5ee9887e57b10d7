"""The native vector environment: all episodes step in one compiled kernel, on several threads."""

import os
from collections import deque
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Bools, Floats, as_seed
from fcuc_bench._util.processes import usable_cores
from fcuc_bench.envs import state as at
from fcuc_bench.envs.episodes import Episodes
from fcuc_bench.envs.observation import Observation
from fcuc_bench.envs.one_island import CommitEpisodes, DispatchEpisodes, RepairedEpisodes
from fcuc_bench.envs.options import DayChoice, Options, takes_options
from fcuc_bench.envs.state import batch_info
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario
from fcuc_bench.model.scenario import as_forecast

# Deal a vector environment's days out to its rows, each exactly once.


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


# Fewer rows than this are done before another thread has woken.
_ROWS_A_THREAD = 16
_LEAST_SHARE = 8


class DayVectorEnv(VectorEnv):
    """Gives the trajectories of SyncVectorEnv, in each of Gymnasium's three modes of autoreset."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012
    episodes_class: ClassVar[type[Episodes]]

    def __init__(self, num_envs: int = 1, scenario: DayChoice | None = None, **keywords: Any) -> None:
        options = Options(num_envs, scenario, **keywords)
        if options.render_mode is not None:
            raise InputError("The native vector environment does not render; use vectorization_mode='sync'.")
        self.num_envs = options.num_envs
        self.numeric_info = options.numeric_info
        self.autoreset_mode = options.autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self._most_steps = options.max_episode_steps
        self.episodes = self.episodes_class(options)
        self._queue = DayQueue(self.episodes) if options.each_day_once else None
        self.single_observation_space = self.episodes.observation_space
        self.single_action_space = self.episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._threads = max(1, min(options.threads or usable_cores(), self.num_envs // _ROWS_A_THREAD))
        self._shares = _shrinking_shares(self.num_envs, self._threads)
        self._observations = self.episodes.new_observations()
        self._pools: dict[int, ThreadPoolExecutor] = {}

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Sub-environment i takes `seed + i`. `options["reset_mask"]` resets only some."""
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=(seed := None if seed is None else as_seed(seed)))
            seed = [None if seed is None else seed + i for i in range(self.num_envs)]
        options = dict(options or {})
        anew = "reset_mask" not in options or not self.episodes.started
        if self._queue and "scenario" in options:
            raise InputError("With each_day_once, the days come in their order. Give them to make_vec as scenario=.")
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs)))
        if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
            raise InputError(
                "A reset_mask holds a 0 or a 1, or a bool, for each environment. It is no list of indices."
            )
        chosen = mask.astype(np.bool_)
        if len(seed) != self.num_envs or chosen.shape != (self.num_envs,):
            raise InputError(f"A list of seeds, or a reset_mask, needs {self.num_envs} entries.")
        if not chosen.all():
            self.episodes.require_started()
        self.episodes.reset(chosen.nonzero()[0].tolist(), seed, self, options, self._observations)
        if self._queue:
            if anew:
                self._queue.rewind()
            self._queue.deal(chosen.nonzero()[0].tolist(), self._observations)
            chosen &= ~self._queue.idle
        facts = {key: _only(values, chosen) for key, values in self.episodes.facts().items()}
        return self._observations.copy(), self._reset_info(chosen) | _masked(facts, chosen)

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        run = self.episodes
        run.require_started()
        rows = run.checked(actions, self.num_envs)
        cut = self._truncated()
        outcome, played = run.new_results(), ~(run.done() | cut)
        if self.autoreset_mode == AutoresetMode.DISABLED and not played.all():
            raise ResetNeeded("A day is over, and autoreset is disabled: call reset(options={'reset_mask': over}).")
        if self._most_steps:
            run.end(cut)
        # Each thread stops at one of the Nones.
        left = deque([*self._shares, *[None] * self._threads])

        def take_shares() -> None:
            while share := left.popleft():
                run.step(*share, rows, outcome, self._observations)

        # Ctrl-C can end a step half way.
        run.started = False
        others = [self._pool().submit(take_shares) for _ in range(self._threads - 1)]
        take_shares()
        for other in others:
            other.result()
        run.started = True
        if self._queue:
            for part in outcome:
                part[self._queue.idle] = 0
            self._queue.deal(np.flatnonzero(~played | self._queue.idle).tolist(), self._observations)
        numbers = batch_info(outcome, run.state.clock[:, at.HOUR].copy())
        terminated, truncated = run.done(), self._truncated()
        over = terminated | truncated
        reward, fresh, last = run.rewards(outcome.totals), ~played, {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and over.any():
            last = self._final_info(numbers | run.facts(), over)
            numbers, fresh = {key: _only(value, ~over) for key, value in numbers.items()}, over.copy()
            self._restart(np.flatnonzero(over).tolist())
        busy = ~self._queue.idle if self._queue else np.ones(self.num_envs, np.bool_)
        if self.numeric_info:
            info = _masked(numbers, np.ones(self.num_envs, np.bool_))
        else:
            info = _masked(numbers, ~fresh & busy) | self._reset_info(fresh & busy)
        info |= _masked(run.facts(), busy)
        return self._observations.copy(), reward, terminated, truncated, info | last

    @property
    def all_played(self) -> bool:
        """With `each_day_once`, whether every day has been played to its end."""
        if not self._queue:
            raise InputError("This environment draws its days for ever. Make it with each_day_once=True.")
        self.episodes.require_started()
        return self._queue.is_through(self.episodes.done() | self._truncated())

    def _restart(self, rows: list[int]) -> None:
        if self._queue:
            self._queue.deal(rows, self._observations)
        else:
            for row in rows:
                self.episodes.restart(row, -1, self._observations)

    def _truncated(self) -> Bools:
        if self._most_steps is None:
            return np.zeros(self.num_envs, np.bool_)
        return np.asarray(self.episodes.state.clock[:, at.HOUR] >= self._most_steps)

    def action_masks(self) -> Bools:
        """A row for each sub-environment, as its own `action_masks` would give it."""
        return self.episodes.masks()

    @property
    def scenarios(self) -> list[Scenario]:
        """The day that each row is playing, as it was forecast."""
        return [as_forecast(day) for day in self.episodes.playing()]

    def close_extras(self, **kwargs: Any) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            pool.shutdown(wait=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pools": {}}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(at.made_writable(attributes))

    def _pool(self) -> ThreadPoolExecutor:
        """One for each process, since threads do not survive a fork."""
        if os.getpid() not in self._pools:
            self._pools = {os.getpid(): ThreadPoolExecutor(self._threads - 1)}
        return self._pools[os.getpid()]

    def _reset_info(self, fresh: Bools) -> dict[str, Any]:
        if not fresh.any():
            return {}
        if self.numeric_info:
            nothing = self.episodes.new_results()
            return _masked(batch_info(nothing, np.zeros(self.num_envs, np.int64)), fresh)
        names = np.full(self.num_envs, None, dtype=object)
        names[fresh] = [day.name for day in self.episodes.playing(fresh)]
        return _masked({"scenario": names}, fresh)

    def _final_info(self, numbers: dict[str, Any], over: Bools) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, dtype=object)
        for row in np.flatnonzero(over):
            observations[row] = self._observations[row].copy()
        final = _masked({key: _only(value, over) for key, value in numbers.items()}, over.copy())
        return _masked({"final_obs": observations, "final_info": final}, over.copy())


def _shrinking_shares(rows: int, threads: int) -> list[tuple[int, int]]:
    """Each thread takes the next when it is free. The last are small, so that none waits long for a slower one."""
    if threads == 1:
        return [(0, rows)]
    shares, first = [], 0
    while first < rows:
        end = min(first + max((rows - first) // (threads + 1), _LEAST_SHARE), rows)
        shares.append((first, end))
        first = end
    return shares


def _masked(info: dict[str, Any], rows: Bools) -> dict[str, Any]:
    """Gymnasium says under `_key` which environments have a key."""
    return info | {f"_{key}": rows for key in info} if rows.any() else {}


def _only(values: Any, rows: Bools) -> Any:
    return np.where(rows, values.T, False).T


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
