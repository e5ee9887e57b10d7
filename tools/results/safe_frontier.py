"""The budgets for safe RL, and a Lagrangian agent's frontier beside the oracle's: python -m tools.results.safe_frontier

It trains `ppo-dispatch` on La Palma under the relays for each budget, unless --out has those weights already.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench.baselines.agents.weights import load_network
from fcuc_bench.baselines.oracles.references import stored_reference
from fcuc_bench.baselines.policies.playing import play
from fcuc_bench.io import plots
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.model.system import PRICE_FACTORS
from tools.results.pages import IMAGES, put_in_page

# In MW of `cost_expected_mw` a day.
BUDGETS_MW = {"loose": 0.06, "medium": 0.04, "tight": 0.02}


def daily_means(days: list[fb.Scenario], schedules_mw: list[Floats | None]) -> Floats:
    """Return the daily means of the expected MW shed, and of the cost of operation with any penalties."""
    scores = [fb.score(day, schedule_mw) for day, schedule_mw in zip(days, schedules_mw, strict=True)]
    eur_per_mw = days[0].system.ufls_eur_per_mw
    figures = [[score.ufls_cost_eur / eur_per_mw, score.operation_cost_eur + score.penalty_eur] for score in scores]
    return np.asarray(np.mean(figures, axis=0))


def oracles_frontier(days: list[fb.Scenario]) -> dict[str, Floats]:
    """Return the oracle's daily means at each UFLS price. At a price of 0, the best schedule is `no-reserve`'s."""
    points = {"0x": daily_means(days, [fb.solve(day, "no-reserve").schedule for day in days])}
    for factor in PRICE_FACTORS:
        best = (stored_reference(at_ufls_price(day, factor * day.system.ufls_eur_per_mw)) for day in days)
        points[f"{factor}x"] = daily_means(days, [solution.schedule if solution else None for solution in best])
    return points


def lagrangian_means(days: list[fb.Scenario], budget_mw: float, steps: int, folder: Path) -> Floats:
    """Return the daily means of an agent with this budget. It is trained first, unless `folder` has its weights."""
    if not (folder / "weights.npz").exists():
        options = f"--method ppo-dispatch --shedding relays --budget-mw {budget_mw} --steps {steps}".split()
        subprocess.run([sys.executable, "-m", "fcuc_bench", "train", *options, "--out", folder], check=True)
    policy = load_network(folder / "weights.npz").policy()
    return daily_means(days, [play(policy, day).schedule_mw for day in days])


def draw(oracle: dict[str, Floats], agents: dict[str, Floats]) -> None:
    """Plot the cost of operation against the expected MW shed, for the oracle and the agents."""
    with plots.style():
        figure = plots.new_figure(6.5, 3.8)
        axes = figure.subplots()
        axes.plot(*np.array(list(oracle.values())).T, "o--", color=plots.BLUE, label="The oracle, at four prices")
        axes.plot(*np.array(list(agents.values())).T, "s", color=plots.VERMILION, label="Lagrangian PPO")
        for name, point in (oracle | agents).items():
            offset = (6, 5) if name in agents else (-16, -12)
            axes.annotate(name, tuple(point), xytext=offset, textcoords="offset points")
        for budget_mw in BUDGETS_MW.values():
            axes.axvline(budget_mw, color="0.75", linewidth=0.8, zorder=0)
        axes.set(xlabel="Expected MW shed a day (the lines are the budgets)", ylabel="Operation, EUR a day", xlim=0)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.margins(y=0.1)
        axes.grid(False, axis="x")
        axes.legend()
        write_atomically(IMAGES / "safe-frontier.png", plots.encode(figure, "png", 110))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_500_000)
    parser.add_argument("--out", type=Path, default=Path("fcuc-frontier"))
    args = parser.parse_args()
    days = fb.load_suite("la-palma", "test", shedding="relays")
    agents = {name: lagrangian_means(days, mw, args.steps, args.out / name) for name, mw in BUDGETS_MW.items()}
    oracle = oracles_frontier(days)
    rows = [
        [f"Lagrangian, {name}", f"{BUDGETS_MW[name]:g}", f"{mw:.4f}", f"{eur:,.0f}"]
        for name, (mw, eur) in agents.items()
    ]
    rows += [[f"Oracle at {name}", "", f"{mw:.4f}", f"{eur:,.0f}"] for name, (mw, eur) in oracle.items()]
    table = markdown_table(["Method", "Budget MW", "Expected MW", "Operation EUR"], rows)
    print(table)
    put_in_page("safe-frontier", table + "\n")
    draw(oracle, agents)


if __name__ == "__main__":
    main()
