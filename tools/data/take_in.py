"""Check schedules against the best known, and make those that beat it the shipped references.

    python -m tools.data.take_in SUITE FOLDER --credit "WHO, HOW" [--shedding relays] [--price-factor 3] [--check]

FOLDER has a schedule for some or all of the suite's test days, named as for `fcuc bench`. It exits with 1 if none is
better.
"""

import argparse
import dataclasses
import sys
from pathlib import Path

import numpy as np

import fcuc_bench as fb
from fcuc_bench._util.arrays import Floats
from fcuc_bench.baselines.oracles import references
from fcuc_bench.baselines.solution import DECIMALS, is_proven, refutes_bound
from fcuc_bench.benchmark.jobs import read_submission
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.physics.relays import simulate_relays, simulator_setup
from fcuc_bench.scoring.score import as_schedule, schedule_as_hours

_LEAST_GAIN_EUR = 0.5
_FINE_STEP_S = 0.001


def reason_to_refuse(day: fb.Scenario, schedule_mw: Floats, best: fb.Solution) -> str:
    """Return why the schedule may not replace the best known solution, or "" if it may."""
    score = fb.score(day, schedule_mw)
    if score.violations:
        return f"it breaks a rule: {score.violations[0]}"
    if score.total_cost_eur > (best.objective_eur or np.inf) - _LEAST_GAIN_EUR:
        return f"its {score.total_cost_eur:,.2f} EUR do not beat {best.objective_eur:,.2f}"
    if refutes_bound(score.total_cost_eur, np.inf if best.status == "infeasible" else best.bound_eur or 0.0):
        return "it lies below the proven bound. That is a fault of ours: please report it"
    if day.system.shedding == "relays":
        usual = simulate_relays(day.system, *schedule_as_hours(day, schedule_mw))
        fine = simulate_relays(
            day.system, *schedule_as_hours(day, schedule_mw.round(3)), simulator_setup(day.system, _FINE_STEP_S)
        )
        if (fine.shed_mw > usual.shed_mw + 1e-9).any():
            return (
                "rounded to three decimals and replayed at 1 ms it sheds more, so it relies on the integrator's error"
            )
    return ""


def take_in(days: list[fb.Scenario], folder: Path, credit: str, write: bool) -> int:
    """Print a verdict on each day's schedule in `folder`, and return how many beat the shipped oracle's.

    With `write`, those replace it in the shipped files, with `credit` in their message. The proven bound stays.
    """
    files = {
        path: references.read_references(path) for path in references.SHIPPED_DATA_FOLDER.glob("references-*.json")
    }
    better_count = 0
    for day in days:
        submitted, *_ = read_submission(folder, day)
        key = references.reference_key(day, "oracle")
        path = next((path for path, solutions in files.items() if key in solutions), None)
        if not isinstance(submitted, fb.Solution) or path is None:
            print(f"{day.name}: {submitted.message or 'no reference is shipped for this day'}")
            continue
        schedule_mw = as_schedule(day, submitted.schedule).round(DECIMALS)
        best = files[path][key]
        if reason := reason_to_refuse(day, schedule_mw, best):
            print(f"{day.name}: not taken, as {reason}.")
            continue
        better_count += 1
        cost_eur = fb.score(day, schedule_mw).total_cost_eur
        print(f"{day.name}: better, at {cost_eur:,.2f} EUR against {best.objective_eur:,.2f}.")
        message_without_credit, _, _ = best.message.partition(" Submitted by ")
        files[path][key] = dataclasses.replace(
            best,
            status="optimal" if is_proven(cost_eur, best.bound_eur or 0.0) else "feasible",
            schedule=schedule_mw,
            objective_eur=cost_eur,
            estimated_ufls_mw=None,
            message=f"{message_without_credit} Submitted by {credit}.",
        )
        if write:
            references.write_references(path, files[path])
    return better_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--credit", help="it is stored with each schedule")
    parser.add_argument("--shedding")
    parser.add_argument("--price-factor", type=int, default=1)
    parser.add_argument("--check", action="store_true", help="change nothing")
    args = parser.parse_args()
    if not (args.check or args.credit):
        parser.error("give --credit, or --check")
    if not args.folder.is_dir():
        parser.error(f"{args.folder}: there is no such folder")
    try:
        days = fb.load_suite(args.suite, "test", shedding=args.shedding)
        days = [at_ufls_price(day, args.price_factor * day.system.ufls_eur_per_mw) for day in days]
        better_count = take_in(days, args.folder, args.credit, write=not args.check)
        sys.exit(0 if better_count else 1)
    except fb.InputError as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
