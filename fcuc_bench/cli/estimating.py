"""`fcuc fit`, `outages` and `estimators`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import fcuc_bench as fb
from fcuc_bench._util.files import check_writable
from fcuc_bench.cli.console import progress_bar, say, show_table, two_line_titles, warn
from fcuc_bench.cli.options import Seed, parse_methods

SystemName = Annotated[str, Argument(metavar="SYSTEM", help="A built-in system, or the path of a TOML file.")]


def fit_command(
    system: SystemName,
    step: Annotated[
        float | None, Option(metavar="MW", help="The grid's step; by default, from the units' size.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the data, models and plots go.")] = Path("fcuc-fit"),
) -> None:
    """Learn the Tobit model as the paper does, and certify two that never overshoot.

    From then on, 'refit', 'certified' and 'headroom' mean these models for this system.

    Example: fcuc fit la-palma --step 0.5 --out my-fit
    """
    from fcuc_bench.estimation import CertifiedTobit, HeadroomTobit, accuracy, certify, certify_headroom, fit
    from fcuc_bench.estimation.library import Model
    from fcuc_bench.estimation.pipeline import save_fit

    island = fb.load_system(system)
    check_writable(out)
    with progress_bar() as progress:
        result = fit(island, step_mw=step, seed=seed, progress=progress)
        progress("Certifying", 0, 1)
        safe: dict[str, CertifiedTobit | HeadroomTobit] = {
            "certified": certify(island),
            "headroom": certify_headroom(island),
        }
        save_fit(out, result, safe)
        progress("Certifying", 1, 1)
    line = result.estimator
    shedding_count = int((result.outages["optimal_ufls_mw"] > 0).sum())
    say(f"Grid of {result.step_mw:g} MW: {float(result.grid_size):.3g} points{', sampled' if result.sampled else ''}.")
    say(f"{result.feasible_points:,} feasible, {result.cheap_points:,} cheap, {result.clusters.count} clusters.")
    say(f"{shedding_count:,} of {len(result.outages):,} labelled outages need shedding.")
    flat = "" if shedding_count else " (no outage sheds, so the line is flat at zero)"
    say(f"refit: a = {line.a_hz_per_s:.3f} Hz/s, b = {line.b_mw_s_per_hz:.3f} MW s/Hz{flat}")
    models: dict[str, Model] = {"refit": line, **safe}
    if published := island.published_tobit:
        say(f"published: a = {published.a_hz_per_s:g}, b = {published.b_mw_s_per_hz:g}")
        models = {"published": fb.load_estimator(island, "published"), **models}
    for name, certified in safe.items():
        say(f"{name}: {certified.coverage} It assumes:")
        for assumption in certified.assumptions:
            say(f"  - {assumption}")
    rows = ([name, *accuracy.measure_accuracy(island, model).cells()] for name, model in models.items())
    show_table(["Estimator", *accuracy.HEADER], rows)
    say(f"\nWrote the labelled data, the models and the plots to {out}")


def outages_command(
    system: SystemName,
    outages: Annotated[int, Option("--outages", "--count", metavar="N", help="How many, over all splits.")] = 100_000,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the tables go.")] = Path("fcuc-outages"),
) -> None:
    """Write synthetic outages with simulated labels, as train, validation, test and shifted tables.

    Example: fcuc outages la-palma --outages 1000000 --out data
    """
    from fcuc_bench.estimation.outage_table import check_no_foreign_tables, outage_data, write_outages

    island = fb.load_system(system)
    check_writable(out)
    check_no_foreign_tables(out)
    with progress_bar() as progress:
        tables = outage_data(island, outages, seed=seed, progress=progress)
        write_outages(out, island, tables, seed, progress)
    rows = []
    for split, table in tables.items():
        shares = (table["optimal_ufls_mw"] > 0).mean(), table["never_recovers"].mean()
        rows.append([split, f"{len(table):,}", f"{table['dispatch'].nunique():,}", *(f"{s:.1%}" for s in shares)])
    show_table(["Split", "Outages", "Dispatches", "Need shedding", "Never recover"], rows)
    made = sum(map(len, tables.values()))
    if made < 0.99 * outages:
        warn(f"Warning: {island.name} has too few distinct dispatches for {outages:,} outages; there are {made:,}.")
    say(f"\nWrote a CSV file for each split to {out}")


def estimators_command(
    system: SystemName,
    estimators: Annotated[
        str | None,
        Option(
            metavar="a,b",
            help="With commas between: built-in names or module:function. NAME= renames one. By default, all built in.",
        ),
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path, Option(metavar="DIR", help="Where the leaderboard and its plot go.")] = Path(
        "fcuc-estimators"
    ),
    max_overshoot: Annotated[
        float | None,
        Option(metavar="MW", min=0, help="Exit with 1 if one overshoots by more, within the RoCoF limit."),
    ] = None,
) -> None:
    """Rank UFLS estimators by their error and overshoots, and search each for its worst case.

    Built in: published, refit, certified, headroom, analytical, always-zero and shed-everything.

    Example: fcuc estimators la-palma --estimators headroom,my_module:estimate --out board
    """
    from fcuc_bench.studies.report import estimator_board as board
    from fcuc_bench.testing import rank_estimators

    island = fb.load_system(system)
    check_writable(out)
    if (out / "run.json").exists():
        raise fb.InputError(
            f"{out}: holds a run of fcuc bench, whose leaderboard this would replace. Choose another folder."
        )
    with progress_bar() as progress:
        progress("Loading estimators", 0, 1)
        chosen = board.named_estimators(island, parse_methods(estimators) or [])
        if estimators is None:
            for name in board.BUILT_IN:
                if name == "published" and not island.published_tobit:
                    continue
                try:
                    chosen |= board.named_estimators(island, [name])
                except fb.InputError as error:
                    warn(f"Warning: '{name}' is left out. {error}")
        ranking = rank_estimators(island, chosen, seed=seed, progress=progress)
    board.write_board(out, island, ranking)
    say(f"\n{board.board_title(island, ranking)}")
    show_table(two_line_titles(["Estimator", *board.COLUMNS]), board.leaderboard_cells(ranking.leaderboard))
    say("Loss is the MW missed plus twice the MW overshot, over all optimal UFLS; always 0 has a loss of 1.")
    for name, model in chosen.items():
        if getattr(model, "is_fall_back", False):
            say(f"{name}: {getattr(model, 'coverage', '')}")
    say(f"\nWrote {out / 'leaderboard.csv'}, with each worst case, and the plot estimators.png")
    if max_overshoot is not None:
        leaderboard = ranking.leaderboard
        overshoot_mw = leaderboard[["worst_overshoot_mw", "searched_overshoot_mw"]].max(axis=1, skipna=False)
        # An overshoot that is not a number fails too.
        failed = leaderboard[~(overshoot_mw <= max_overshoot + 1e-9)]
        for row in failed.itertuples():
            warn(f"{row.estimator} overshoots by more than {max_overshoot:g} MW. {row.worst_case}")
        raise Exit(len(failed) > 0)
