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
from fcuc_bench.baselines.solution import DECIMALS, is_proven, refutes
from fcuc_bench.benchmark.jobs import read_submission
from fcuc_bench.model.scenario import at_ufls_price
from fcuc_bench.physics.relays import setup_of, whole_events
from fcuc_bench.scoring.score import as_schedule, hours_of

_LEAST_GAIN_EUR = 0.5
_FINE_STEP_S = 0.001


def objection(day: fb.Scenario, schedule_mw: Floats, best: fb.Solution) -> str:
    found = fb.score(day, schedule_mw)
    if found.violations:
        return f"it breaks a rule: {found.violations[0]}"
    if found.total_cost_eur > (best.objective_eur or np.inf) - _LEAST_GAIN_EUR:
        return f"its {found.total_cost_eur:,.2f} EUR do not beat {best.objective_eur:,.2f}"
    if refutes(found.total_cost_eur, np.inf if best.status == "infeasible" else best.bound_eur or 0.0):
        return "it lies below the proven bound. That is a fault of ours: please report it"
    if day.system.shedding == "relays":
        usual = whole_events(day.system, *hours_of(day, schedule_mw))
        fine = whole_events(day.system, *hours_of(day, schedule_mw.round(3)), setup_of(day.system, _FINE_STEP_S))
        if (fine.shed_mw > usual.shed_mw + 1e-9).any():
            return (
                "rounded to three decimals and replayed at 1 ms it sheds more, so it lives off the integrator's error"
            )
    return ""


def take_in(days: list[fb.Scenario], folder: Path, credit: str, write: bool) -> int:
    """Prints a line for each day that has a file, and returns how many are better."""
    files = {path: references.read_references(path) for path in references.SHIPPED.glob("references-*.json")}
    better = 0
    for day in days:
        submitted, key = read_submission(folder, day)[0], references.reference_key(day, "oracle")
        path = next((path for path, stored in files.items() if key in stored), None)
        if not isinstance(submitted, fb.Solution) or path is None:
            print(f"{day.name}: {submitted.message or 'no reference is shipped for this day'}")
            continue
        schedule_mw, best = as_schedule(day, submitted.schedule).round(DECIMALS), files[path][key]
        if why := objection(day, schedule_mw, best):
            print(f"{day.name}: not taken, as {why}.")
            continue
        cost_eur, better = fb.score(day, schedule_mw).total_cost_eur, better + 1
        print(f"{day.name}: better, at {cost_eur:,.2f} EUR against {best.objective_eur:,.2f}.")
        files[path][key] = dataclasses.replace(
            best,
            status="optimal" if is_proven(cost_eur, best.bound_eur or 0.0) else "feasible",
            schedule=schedule_mw,
            objective_eur=cost_eur,
            estimated_ufls_mw=None,
            message=f"{best.message.partition(' Submitted by ')[0]} Submitted by {credit}.",
        )
        if write:
            references.write_references(path, files[path])
    return better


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
        plain = fb.load_suite(args.suite, "test", shedding=args.shedding)
        days = [at_ufls_price(day, args.price_factor * day.system.ufls_eur_per_mw) for day in plain]
        sys.exit(not take_in(days, args.folder, args.credit, write=not args.check))
    except fb.InputError as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
