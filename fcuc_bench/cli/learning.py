"""`fcuc fit`, `train` and `dataset`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import progress_bar, say, show_table
from fcuc_bench.cli.options import Seed, Seeds, TimeLimit, parse_seeds
from fcuc_bench.support.files import check_writable


def fit_command(
    system: Annotated[str, Argument(metavar="SYSTEM", help="A built-in system, or the path of a TOML file.")],
    step: Annotated[
        float | None, Option(metavar="MW", help="The grid's step; by default, from the units' size.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the data, models and plots go.")] = Path("fcuc-fit"),
) -> None:
    """Learn the Tobit model as the paper does, and certify one that never overshoots.

    From then on, 'refit' and 'certified' mean these models for this system.

    Example: fcuc fit la-palma --step 0.5 --out my-fit
    """
    from fcuc_bench.estimation import accuracy, certify, fit
    from fcuc_bench.estimation.fit_report import save_fit
    from fcuc_bench.estimation.library import Model

    island = fb.load_system(system)
    check_writable(out)
    with progress_bar() as progress:
        result = fit(island, step_mw=step, seed=seed, progress=progress)
        progress("Certifying", 0, 1)
        certified = certify(island)
        save_fit(out, result, certified)
        progress("Certifying", 1, 1)
    line, sheds = result.estimator, int((result.outages["optimal_ufls_mw"] > 0).sum())
    say(f"Grid of {result.step_mw:g} MW: {float(result.grid_size):.3g} points{', sampled' if result.sampled else ''}.")
    say(f"{result.feasible_points:,} feasible, {result.cheap_points:,} cheap, {result.clusters.count} clusters.")
    say(f"{sheds:,} of {len(result.outages):,} labelled outages need shedding.")
    flat = "" if sheds else " (no outage sheds, so the line is flat at zero)"
    say(f"refit: a = {line.a_hz_per_s:.3f} Hz/s, b = {line.b_mw_s_per_hz:.3f} MW s/Hz{flat}")
    models: dict[str, Model] = {"refit": line, "certified": certified}
    if published := island.published_tobit:
        say(f"published: a = {published.a_hz_per_s:g}, b = {published.b_mw_s_per_hz:g}")
        models = {"published": fb.load_estimator(island, "published"), **models}
    say(f"certified: {certified.coverage} It assumes:" + "".join(f"\n  - {text}" for text in certified.assumptions))
    rows = ([name, *accuracy.measure_accuracy(island, model).cells()] for name, model in models.items())
    show_table(["Estimator", *accuracy.HEADER], rows)
    say(f"\nWrote the labelled data, the models and the plots to {out}")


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
    track: Annotated[str, Option(help="day-ahead (known data) or hourly (forecast error).")] = "day-ahead",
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
