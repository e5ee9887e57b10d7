"""Measure a training against another method, and keep what it made: the weights and the learning curve."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.agents.weights import Trained, save_network
from fcuc_bench.baselines.catalogue import policy_of
from fcuc_bench.baselines.oracles.references import ORACLES, cache_reference, stored_reference
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.io import plots
from fcuc_bench.io.writing import csv_text

_COLLAPSED_PCT = 99


class Checkpoint(NamedTuple):
    """A network's figures on the validation days. Costs and MW are for 24 hours, and `operation_eur` has penalties."""

    steps: int
    time_s: float
    validation_cost_eur: float
    gap_pct: float
    operation_eur: float
    expected_mw: float
    same_action_pct: float


def best_of(curve: list[Checkpoint], budget_mw: float | None) -> int:
    """Return the index of the checkpoint with the least score.

    With a budget, it is the cheapest to run of those within the budget, or else the nearest to it.
    """
    if budget_mw is None:
        ranks = [(checkpoint.gap_pct, 0.0) for checkpoint in curve]
    else:
        ranks = [(max(checkpoint.expected_mw - budget_mw, 0.0), checkpoint.operation_eur) for checkpoint in curve]
    return ranks.index(min(ranks))


def warnings_on(checkpoint: Checkpoint, budget_mw: float | None) -> list[str]:
    """Return a warning if the policy nearly always takes one action, and one if it passes its budget."""
    messages = []
    if checkpoint.same_action_pct >= _COLLAPSED_PCT:
        messages.append(
            f"The policy has collapsed: it takes one action, or the first that is allowed, in "
            f"{checkpoint.same_action_pct:.0f} % of the validation hours. Compare it with the method first-candidate."
        )
    if budget_mw is not None and checkpoint.expected_mw > budget_mw:
        messages.append(
            f"No checkpoint kept the budget of {budget_mw:g} MW. The nearest has {checkpoint.expected_mw:.3g} MW."
        )
    return messages


class Yardstick(NamedTuple):
    """A method's cost of each validation day, and the peak demand of that day's island. No training step sees it."""

    method: str
    costs_eur: Floats
    peak_mw: Floats

    def gap_pct(self, costs_eur: Floats) -> float:
        """Return by what % these days' costs exceed the method's, with each counted per MW of peak demand."""
        return float(100 * ((costs_eur / self.peak_mw).sum() / (self.costs_eur / self.peak_mw).sum() - 1))


def yardstick_of(
    days: list[fb.Scenario], method: str, progress: Progress = ignore_progress, hourly: bool = False
) -> Yardstick:
    """Run a built-in method on the validation days. With `hourly`, it plays each as on that track with seed 0."""
    costs_eur = []
    for done, day in enumerate(days):
        progress(f"{method} on validation days", done, len(days))
        if hourly:
            settings = Settings(margin_sigmas=margin_sigmas(Settings(), day.system, "hourly", method))
            episode = play(policy_of(method, settings), day, 0, True, day.system.hourly_trips)
            costs_eur.append(-sum(episode.rewards))
            continue
        solution = stored_reference(day, method)
        if solution is None:
            solution = fb.solve(day, method)
            if method in ORACLES:
                solution = cache_reference(day, method, solution, DEFAULT_TIME_LIMIT_S)
        if solution.objective_eur is None:
            raise fb.InputError(f"{day.name} has no valid schedule, so it cannot validate. {solution.message}")
        # Under wrong dynamics, a schedule scores otherwise than its method expected.
        is_wrong = day.system.dynamics_error > 0
        costs_eur.append(fb.score(day, solution.schedule).total_cost_eur if is_wrong else solution.objective_eur)
    return Yardstick(method, np.array(costs_eur), np.array([day.system.scale_mw for day in days]))


def save_training(
    folder: Path, network: Trained, curve: list[Checkpoint], method: str, budget_mw: float | None = None
) -> None:
    """Write the weights, and the learning curve as a table and a plot of the gap to `method`."""
    save_network(folder / "weights.npz", network)
    write_atomically(folder / "curve.csv", csv_text(Checkpoint._fields, curve))
    steps, _, _, gap_pct, *_ = np.array(curve).T
    with plots.style():
        figure = plots.new_figure(6, 3.6)
        axes = figure.subplots()
        best = best_of(curve, budget_mw)
        axes.plot(steps / 1e6, gap_pct, color=plots.BLUE)
        axes.plot(steps[best] / 1e6, gap_pct[best], "o", color=plots.VERMILION)
        if gap_pct.min() > 0:
            axes.set_yscale("log")
        elif len(curve) > 2:
            # The first checkpoint is untrained, and would flatten all the others.
            axes.set_ylim(
                gap_pct.min() - 0.1 * np.ptp(gap_pct[1:]), gap_pct[1:].max() + 0.3 * np.ptp(gap_pct[1:]) + 0.01
            )
        collapsed = "\nIt has collapsed to one action" if curve[best].same_action_pct >= _COLLAPSED_PCT else ""
        axes.set_title(f"The dot is the checkpoint that is kept: {gap_pct[best]:.2f} %{collapsed}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="y", which="minor", labelleft=False)
        axes.set(xlabel="Million steps", ylabel=f"Gap to {method} on validation days (%)")
        plots.save(figure, folder / "learning-curve")
