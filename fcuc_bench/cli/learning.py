"""`fcuc train` and `dataset`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import progress_bar, say
from fcuc_bench.cli.options import Seed, Seeds, TimeLimit, Trips, parse_seeds
from fcuc_bench.support.files import check_writable


def train_command(
    suite: Annotated[str, Option(help="Trains on its train split, and picks on validation.")] = "la-palma",
    steps: Annotated[int, Option(min=1, help="Environment steps, in whole rollouts of 3,072.")] = 2_000_000,
    minutes: Annotated[float, Option(min=0, help="Stop early after this long.")] = 30.0,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the weights and curve go.")] = Path("fcuc-ppo"),
) -> None:
    """Train MaskablePPO on Commit-v0. Needs the 'rl' extra.

    Example: fcuc train --seed 0 --out my-ppo && fcuc bench --methods my-ppo/weights.npz,ppo
    """
    with _needs_rl():
        from fcuc_bench.baselines.policies.rl.train import train
    from fcuc_bench.baselines.policies.rl.training_report import save_training, validation_floor_eur

    check_writable(out)
    with progress_bar() as progress:
        floor_eur = validation_floor_eur(suite, progress)
        training = train(suite, steps, minutes, seed, progress)
    save_training(out, training.best, training.curve, floor_eur)
    best_eur = min(cost_eur for *_, cost_eur in training.curve)
    say(f"Best validation cost: {best_eur:,.0f} EUR a day, against {floor_eur:,.0f} for commit-oracle.")
    say(f"Wrote {out / 'weights.npz'} and the learning curve.")


def dataset_command(
    dataset_id: Annotated[str, Argument(metavar="ID", help="Minari's name for it, such as fcuc/tobit-v0.")],
    method: Annotated[str, Option(help="Any one method that 'fcuc bench' takes.")] = "commit-oracle",
    suite: Annotated[str, Option(help="See 'fcuc list suites'.")] = "la-palma",
    split: Annotated[str, Option(help="train, validation, test or all.")] = "train",
    track: Annotated[
        str, Option(help="day-ahead (known data), or hourly or two-stage (forecast error).")
    ] = "day-ahead",
    trips: Trips = None,
    seeds: Seeds = None,
    time_limit: TimeLimit = None,
) -> None:
    """Export a method's episodes as a Minari dataset. Needs the 'rl' extra.

    Example: fcuc dataset fcuc/commit-oracle-v0 --method commit-oracle --suite la-palma --split train
    """
    with _needs_rl():
        from fcuc_bench.benchmark.dataset import export_dataset

    with progress_bar() as progress:
        dataset = export_dataset(
            dataset_id,
            method,
            suite,
            split,
            track=track,
            trips=trips,
            seeds=parse_seeds(seeds),
            time_limit=time_limit,
            progress=progress,
        )
    say(f"Wrote {dataset.total_episodes} episodes. Load them with minari.load_dataset('{dataset_id}').")


@contextmanager
def _needs_rl() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise fb.InputError(f"This command needs {error.name}. Install the 'rl' extra: pip install '.[rl]'") from None
