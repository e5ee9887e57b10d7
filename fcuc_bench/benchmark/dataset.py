"""Any method's episodes as a Minari dataset, for imitation and offline RL."""

import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.storage import get_dataset_path

from fcuc_bench.baselines.policy import Actions, Episode, play, replaying
from fcuc_bench.benchmark.folder import RunFolder
from fcuc_bench.benchmark.method import Spec
from fcuc_bench.benchmark.run import bench
from fcuc_bench.benchmark.tracks import DAY_AHEAD, HOURLY, TITLES
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.errors import InputError
from fcuc_bench.progress import Progress, silent
from fcuc_bench.scenarios.registry import load_scenario

_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)


def export_dataset(
    dataset_id: str,
    method: Spec,
    suite: str = "la-palma",
    split: str = "train",
    *,
    track: str = DAY_AHEAD,
    seeds: Sequence[int] | None = None,
    time_limit: float | None = None,
    progress: Progress = silent,
) -> Any:
    """Run the method, and replay what it did in Commit-v0 if it chose only commitment, else in Dispatch-v0."""
    if not _ID.fullmatch(dataset_id):
        raise InputError(f"'{dataset_id}' is not a Minari id. Write NAMESPACE/NAME-vN, as in fcuc/tobit-v0.")
    if get_dataset_path(dataset_id).exists():
        raise InputError(f"The dataset '{dataset_id}' exists. Give a new version, or run: minari delete {dataset_id}")
    hourly, buffers = track == HOURLY, []
    gym.make("fcuc_bench/Commit-v0", suite=suite, split=split).close()
    with tempfile.TemporaryDirectory() as scratch:
        options: dict[str, Any] = {"track": track, "seeds": seeds, "time_limit": time_limit, "progress": progress}
        bench([method], suite, split, out=scratch, reference=False, **options)
        folder = RunFolder(Path(scratch))
        for row in (rows := folder.rows()):
            schedule_mw, day = folder.day_of(row)[1], load_scenario(row["scenario"])
            if schedule_mw is None:
                raise InputError(f"{row['method']} gave no schedule for {day.name}: {row['message']}")
            kind: Actions = "commit" if row["chooses"] == "commitment" else "dispatch"
            actions = (schedule_mw > 0).astype(np.int8) if kind == "commit" else schedule_to_actions(day, schedule_mw)
            buffers.append(_buffer(play(replaying(actions, kind), day, row["seed"], hourly), day.name, row["seed"]))
    env = gym.make(f"fcuc_bench/{kind.title()}-v0", suite=suite, split=split, forecast_error=hourly)
    with warnings.catch_warnings():
        # Minari warns of each piece of optional metadata that is left out, such as an author's e-mail.
        warnings.filterwarnings("ignore", message=r"`\w+` is set to None")
        return minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=env,
            algorithm_name=rows[0]["method"],
            description=f"{rows[0]['method']} on the {split} days of {suite} ({day.origin}), {TITLES[track]}.",
        )


def _buffer(episode: Episode, scenario: str, seed: int) -> Any:
    steps = len(episode.rewards)
    infos = {key: np.array([info[key] for info in episode.infos]) for key in episode.infos[0] if key != "violations"}
    return EpisodeBuffer(
        seed=seed,
        options={"scenario": scenario},
        observations=np.array(episode.observations),
        actions=np.array(episode.actions),
        rewards=episode.rewards,
        terminations=[step == steps - 1 for step in range(steps)],
        truncations=[False] * steps,
        # Minari has an info for each observation, so the reset gets zeros.
        infos={key: np.insert(values, 0, 0, axis=0) for key, values in infos.items()},
    )
