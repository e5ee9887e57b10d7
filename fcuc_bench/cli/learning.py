"""`fcuc train` and `dataset`."""

import importlib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench._util.files import check_writable
from fcuc_bench.cli.console import progress_bar, say
from fcuc_bench.cli.options import Scenarios, Seed, Seeds, Shedding, TimeLimit, Trips, Variant, parse_seeds
from fcuc_bench.errors import count_with_noun, unknown_name_error


class _Trainable(NamedTuple):
    """How an agent is trained by default.

    `module` in `baselines.agents` has its recipe, and its learning curve is measured against the method `rival`.
    """

    module: str
    suite: str
    rival: str
    steps: int = 2_000_000


_TRAINABLE = {
    "ppo": _Trainable("commit_training", "la-palma", "commit-oracle"),
    "ppo-fleet": _Trainable("fleet_training", "generated", "priority-list"),
    "ppo-dispatch": _Trainable("dispatch_training", "la-palma", "discounted", 5_000_000),
}


def train_command(
    method: Annotated[
        str | None,
        Option(
            help="ppo, for one small island; ppo-fleet, for any; or ppo-dispatch, which also sets outputs. "
            "By default ppo, and with --suite generated, ppo-fleet."
        ),
    ] = None,
    suite: Annotated[
        str | None, Option(help="Trains on its train split, and picks on validation. By default la-palma or generated.")
    ] = None,
    steps: Annotated[
        int | None, Option(min=1, help="Environment steps: by default 2 million, and 5 million for ppo-dispatch.")
    ] = None,
    minutes: Annotated[float, Option(min=0, help="Stop early after this long.")] = 30.0,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the weights and curve go.")] = Path("fcuc-ppo"),
    shedding: Shedding = None,
    system: Variant = None,
    budget_mw: Annotated[
        float | None,
        Option(metavar="MW", help="Train ppo-dispatch as a Lagrangian, within this much cost_expected_mw a day."),
    ] = None,
) -> None:
    """Train PPO, as the built-in agents were. Needs the 'rl' extra.

    Example: fcuc train --method ppo-fleet --out mine && fcuc bench --methods mine/weights.npz,ppo-fleet
    """
    method = method or ("ppo-fleet" if suite == "generated" else "ppo")
    if method not in _TRAINABLE:
        raise unknown_name_error("method to train", method, _TRAINABLE)
    if budget_mw is not None and (method != "ppo-dispatch" or not 0 < budget_mw < math.inf):
        raise fb.InputError("--budget-mw is a positive number of MW, and is for --method ppo-dispatch.")
    agent = _TRAINABLE[method]
    steps = steps or agent.steps
    suite = suite or agent.suite
    with _needs_rl():
        module = importlib.import_module(f"fcuc_bench.baselines.agents.{agent.module}")
    from fcuc_bench.baselines.agents.training import train
    from fcuc_bench.baselines.agents.training_report import best_of, save_training, warnings_on, yardstick_of
    from fcuc_bench.scenarios.registry import splits_of

    if not {"train", "validation"} <= set(splits_of(suite).values()):
        raise fb.InputError(f"Training needs train and validation days, and the suite '{suite}' lacks them.")
    check_writable(out)
    with progress_bar() as progress:
        progress("Making the environments", 0, 1)
        training_days = fb.load_suite(suite, "train", shedding=shedding, system=system)
        validation_days = fb.load_suite(suite, "validation", shedding=shedding, system=system)
        if budget_mw is None:
            recipe = module.recipe(training_days, validation_days, seed)
        else:
            recipe = module.recipe(training_days, validation_days, seed, budget_mw)
        yardstick = yardstick_of(recipe.days, agent.rival, progress, recipe.hourly)
        training = train(recipe, yardstick, steps, minutes, progress)
    save_training(out, training.best, training.curve, agent.rival, budget_mw)
    best = training.curve[best_of(training.curve, budget_mw)]
    last = training.curve[-1]
    if last.steps < steps:
        say(f"Stopped by --minutes, after {last.steps:,} of {steps:,} steps.")
    say(f"Best validation cost: {best.validation_cost_eur:,.0f} EUR a day, {best.gap_pct:+.2f} % beside {agent.rival}.")
    if budget_mw is not None:
        say(f"It costs {best.operation_eur:,.0f} EUR a day to run, and is expected to shed {best.expected_mw:.3g} MW.")
    for text in warnings_on(best, budget_mw):
        warnings.warn(text, stacklevel=1)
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
    reference: Annotated[
        bool | None,
        Option(
            help="Store the test days' reference scores. By default, if the oracle has 8 or fewer to solve.",
            show_default=False,
        ),
    ] = None,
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
            reference=reference,
            progress=progress,
        )
    if reference is None and "ref_max_score" not in dataset.storage.metadata:
        say("It has no reference scores, as the oracle has not solved its test days. --reference solves them.")
    say(f"Wrote {count_with_noun(dataset.total_episodes, 'episode')}. To load: minari.load_dataset('{dataset_id}')")


@contextmanager
def _needs_rl() -> Iterator[None]:
    """Turn a failed import into an error that says to install the `rl` extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise fb.InputError(f"This command needs {error.name}. Install the 'rl' extra: pip install '.[rl]'") from None
