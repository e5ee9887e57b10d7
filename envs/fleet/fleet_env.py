"""Fleet-v0, as a single and as a native vector environment."""

from functools import partial

from gymnasium.vector import AutoresetMode

from fcuc_bench.envs.env import DayEnv
from fcuc_bench.envs.episodes import Days, choose_days
from fcuc_bench.envs.fleet.any_island import FleetEpisodes
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.envs.vector import DayVectorEnv
from fcuc_bench.scenarios.generator.islands import SUITE
from fcuc_bench.support.arrays import Bools


class FleetEnv(DayEnv):
    """Fleet-v0."""

    episodes: FleetEpisodes

    def __init__(
        self,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        margin_sigmas: float = MARGIN_SIGMAS,
        trips: bool = False,
        ufls_in_reward: bool = True,
        render_mode: str | None = None,
        numeric_info: bool = False,
    ) -> None:
        days = choose_days(scenario, suite, split, SUITE)
        episodes = FleetEpisodes(days, 1, forecast_error, trips, ufls_in_reward, margin_sigmas)
        super().__init__(episodes, render_mode, numeric_info)

    @property
    def candidates(self) -> Bools:
        """Which units each action would run in the coming hour: (24, units)."""
        self._require_hour_left()
        return self.episodes.offers.on[0, :, : len(self.system.units)].copy()


class FleetVectorEnv(DayVectorEnv):
    def __init__(
        self,
        num_envs: int = 1,
        scenario: Days | None = None,
        *,
        suite: str | None = None,
        split: str | None = None,
        forecast_error: bool = False,
        margin_sigmas: float = MARGIN_SIGMAS,
        trips: bool = False,
        ufls_in_reward: bool = True,
        threads: int | None = None,
        render_mode: str | None = None,
        numeric_info: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        days = choose_days(scenario, suite, split, SUITE)
        episodes = partial(FleetEpisodes, days, num_envs, forecast_error, trips, ufls_in_reward, margin_sigmas)
        super().__init__(episodes, num_envs, threads, render_mode, numeric_info, autoreset_mode)
