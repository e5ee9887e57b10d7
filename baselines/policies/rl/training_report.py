"""Keep what a training made: the weights and the learning curve."""

from pathlib import Path

import numpy as np

import fcuc_bench as fb
from fcuc_bench import plots
from fcuc_bench.baselines.oracles.references import cache_reference, stored_reference
from fcuc_bench.baselines.policies.rl.network import Network, save_network
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S
from fcuc_bench.envs import CommitmentTable
from fcuc_bench.support.files import write_atomically
from fcuc_bench.support.progress import Progress
from fcuc_bench.tables.writing import csv_text


def validation_floor_eur(suite: str, progress: Progress) -> float:
    """commit-oracle's mean cost of a validation day. It scales the curve, and plays no part in training."""
    days, costs_eur = fb.load_suite(suite, "validation"), []
    # A fleet that is too large to train on is refused here, before the solves.
    CommitmentTable(days[0].system)
    for done, day in enumerate(days):
        progress("commit-oracle on validation days", done, len(days))
        if (solution := stored_reference(day, "commit-oracle")) is None:
            solution = cache_reference(day, "commit-oracle", fb.solve(day, "commit-oracle"), DEFAULT_TIME_LIMIT_S)
        if solution.objective_eur is None:
            raise fb.InputError(f"{day.name} has no valid schedule, so it cannot validate. {solution.message}")
        costs_eur.append(solution.objective_eur)
    return float(np.mean(costs_eur))


def save_training(folder: Path, network: Network, curve: list[tuple[int, float, float]], floor_eur: float) -> None:
    save_network(folder / "weights.npz", network)
    rows = [(*point, 100 * (point[2] / floor_eur - 1)) for point in curve]
    write_atomically(folder / "curve.csv", csv_text(["steps", "time_s", "validation_cost_eur", "gap_pct"], rows))
    steps, _, _, gap_pct = np.array(rows).T
    with plots.style():
        figure = plots.new_figure(6, 3.6)
        axes, best = figure.subplots(), gap_pct.argmin()
        axes.semilogy(steps / 1e6, gap_pct.clip(1e-3), color=plots.BLUE)
        axes.plot(steps[best] / 1e6, max(gap_pct[best], 1e-3), "o", color=plots.VERMILION)
        axes.set_title(f"The dot is the checkpoint that is kept: {gap_pct[best]:.2f} %")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.set(xlabel="Million steps", ylabel="Gap to commit-oracle on validation days (%)")
        plots.save(figure, folder / "learning-curve")
