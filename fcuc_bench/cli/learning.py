"""`fcuc train` and `dataset`."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import progress_bar, say
from fcuc_bench.cli.options import Scenarios, Seed, Seeds, Shedding, TimeLimit, Trips, Variant, parse_seeds
from fcuc_bench.errors import counted, unknown_name
from fcuc_bench.support.files import check_writable

# For each method: its recipe, its usual suite, and the method that its learning curve is measured against.
_TRAINABLE = {
    "ppo": ("commit_recipe", "la-palma", "commit-oracle"),
    "ppo-fleet": ("fleet_recipe", "generated", "priority-list"),
}


def train_command(
    method: Annotated[
        str | None, Option(help="ppo, for one small island; or ppo-fleet, for any. With --suite generated, ppo-fleet.")
    ] = None,
    suite: Annotated[
        str | None, Option(help="Trains on its train split, and picks on validation. By default la-palma or generated.")
    ] = None,
    steps: Annotated[int, Option(min=1, help="Environment steps, rounded up to whole rollouts.")] = 2_000_000,
    minutes: Annotated[float, Option(min=0, help="Stop early after this long.")] = 30.0,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the weights and curve go.")] = Path("fcuc-ppo"),
    shedding: Shedding = None,
    system: Variant = None,
) -> None:
    """Train MaskablePPO, as the built-in agents were. Needs the 'rl' extra.

    Example: fcuc train --method ppo-fleet --out mine && fcuc bench --methods mine/weights.npz,ppo-fleet
    """
    method = method or ("ppo-fleet" if suite == "generated" else "ppo")
    if method not in _TRAINABLE:
        raise unknown_name("method to train", method, _TRAINABLE)
    home, usual_suite, rival = _TRAINABLE[method]
    with _needs_rl():
        module = importlib.import_module(f"fcuc_bench.baselines.policies.rl.{home}")
    from fcuc_bench.baselines.policies.rl.train import train
    from fcuc_bench.baselines.policies.rl.training_report import save_training, yardstick_of

    check_writable(out)
    with progress_bar() as progress:
        progress("Making the environments", 0, 1)
        splits = (
            fb.load_suite(suite or usual_suite, split, shedding=shedding, system=system)
            for split in ("train", "validation")
        )
        recipe = module.recipe(*splits, seed)
        yardstick = yardstick_of(recipe.days, rival, progress)
        training = train(recipe, yardstick, steps, minutes, progress)
    save_training(out, training.best, training.curve, rival)
    best, last = min(training.curve, key=lambda point: point.gap_pct), training.curve[-1]
    if last.steps < steps:
        say(f"Stopped by --minutes, after {last.steps:,} of {steps:,} steps.")
    say(f"Best validation cost: {best.validation_cost_eur:,.0f} EUR a day, {best.gap_pct:+.2f} % beside {rival}.")
    say(f"Wrote {out / 'weights.npz'} and the learning curve.")


def dataset_command(
    dataset_id: Annotated[str, Argument(metavar="ID", help="Minari's name for it, such as fcuc/tobit-v0.")],
    method: Annotated[str, Option(help="Any one method that 'fcuc bench' takes.")] = "commit-oracle",
    suite: Annotated[str, Option(help="See 'fcuc list suites'.")] = "la-palma",
    split: Annotated[
        str | None, Option(help="train, validation, test or all. By default train, if the suite has it.")
    ] = None,
    track: Annotated[
        str, Option(help="day-ahead (known data), or hourly or two-stage (forecast error).")
    ] = "day-ahead",
    trips: Trips = None,
    seeds: Seeds = None,
    time_limit: TimeLimit = None,
    scenario: Scenarios = None,
    shedding: Shedding = None,
    system: Variant = None,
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
            scenario or suite,
            split,
            track=track,
            trips=trips,
            seeds=parse_seeds(seeds),
            time_limit=time_limit,
            shedding=shedding,
            system=system,
            progress=progress,
        )
    say(f"Wrote {counted(dataset.total_episodes, 'episode')}. To load: minari.load_dataset('{dataset_id}')")


@contextmanager
def _needs_rl() -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise fb.InputError(f"This command needs {error.name}. Install the 'rl' extra: pip install '.[rl]'") from None
