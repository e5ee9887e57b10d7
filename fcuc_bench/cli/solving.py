"""`fcuc solve` and `fcuc score`. They exit with 1 if there is no schedule, or it breaks a rule.

UFLS is the load that is shed when frequency falls. A method may limit that fall to `drop_hz`, and keep a `margin` for
forecast error. With `dynamics_error`, outages are simulated with inertias, gains and relay blocks that are a little
off.
"""

import json
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import fcuc_bench as fb
from fcuc_bench.cli.console import say, show_table, warn
from fcuc_bench.cli.options import (
    AsJson,
    Backend,
    DropHz,
    DynamicsError,
    Margin,
    Seed,
    Shedding,
    TimeLimit,
    UflsCost,
    Variant,
)

ScenarioName = Annotated[str, Argument(metavar="SCENARIO", help="Such as la-palma/day-200; see 'fcuc list scenarios'.")]

_LISTED_VIOLATIONS = 30
# The amount of any other kind of violation is in MW.
_VIOLATION_UNITS = {"min-up": "h", "min-down": "h", "store-energy": "MWh"}
# The label and the unit of each field that is printed.
_SCORE_LINES = {
    "operation_cost_eur": ("Operation cost", "EUR"),
    "ufls_cost_eur": ("UFLS cost", "EUR"),
    "penalty_eur": ("Penalty", "EUR"),
    "total_cost_eur": ("Score", "EUR"),
    "simulated_ufls_mw": ("Simulated UFLS", "MW"),
    "unavoidable_ufls_mw": ("Unavoidable UFLS", "MW"),
    "relay_shed_mw": ("Shed by the relays", "MW"),
    "lowest_frequency_hz": ("Lowest frequency", "Hz"),
    "highest_frequency_hz": ("Highest frequency", "Hz"),
}
_SOLVE_LINES = {
    "objective_eur": ("Objective", "EUR"),
    "bound_eur": ("Bound", "EUR"),
    "estimated_ufls_mw": ("Estimated UFLS", "MW"),
    "solve_time_s": ("Solve time", "s"),
}


def solve_command(
    scenario: ScenarioName,
    method: Annotated[str, Option(help="See 'fcuc list methods'; or a formulation, as file.py:name.")] = "tobit",
    ufls_cost: UflsCost = None,
    drop_hz: DropHz = None,
    margin: Margin = None,
    time_limit: TimeLimit = None,
    backend: Backend = "highs",
    gap: Annotated[float | None, Option(help="Stop at this proven gap; 0.005 is 0.5 %.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write the schedule here, as CSV.")] = None,
    shedding: Shedding = None,
    system: Variant = None,
    as_json: AsJson = False,
) -> None:
    """Schedule one scenario, and score the result with the simulator.

    Example: fcuc solve la-palma/day-200 --method tobit --out schedule.csv
    """
    from fcuc_bench.benchmark.method import name_or_formulation
    from fcuc_bench.io.schedules import check_schedule_name

    day = fb.load_scenario(scenario, shedding=shedding, system=system)
    if out and os.path.isdir(out):  # noqa: PTH112 - never raises
        raise fb.InputError(f"{out}: --out needs a file's name, and this is a folder.")
    if out:
        check_schedule_name(out)
    with name_or_formulation(method) as chosen:
        solution = fb.solve(
            day,
            chosen,
            ufls_cost=ufls_cost,
            time_limit=time_limit,
            backend=backend,
            gap=gap,
            seed=seed,
            drop_hz=drop_hz,
            margin_sigmas=margin,
        )
    fields: dict[str, Any] = {"status": solution.status, **{key: getattr(solution, key) for key in _SOLVE_LINES}}
    fields["message"] = solution.message
    if solution.schedule is None:
        fields |= dict.fromkeys(_SCORE_LINES) | {"violations": [], "hint": "", "levels_mwh": [], "next_state": {}}
        fields |= {"blackouts": None, "shedding": day.system.shedding, "hours_without_inertia": None}
        warn(solution.message)
    else:
        fields |= fb.score(day, solution.schedule).to_dict()
        if out:
            fb.write_schedule(out, day.system, solution.schedule)
    _print_result(f"{day.name}, {method}: {solution.status}", fields, as_json)
    if not as_json and solution.schedule is not None:
        say("\n".join(filter(None, [solution.message, f"Wrote {out}" if out else ""])))
    raise Exit(solution.schedule is None or bool(fields["violations"]))


def score_command(
    scenario: ScenarioName,
    schedule: Annotated[
        Path, Argument(help="A table with the columns 'hour' and one for each unit, or a solver's .sol.")
    ],
    shedding: Shedding = None,
    system: Variant = None,
    dynamics_error: DynamicsError = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Score a schedule made by any tool, and list its violations.

    Example: fcuc score la-palma/day-200 schedule.csv --json
    """
    day = fb.load_scenario(scenario, shedding=shedding, system=system)
    dynamics_error = day.system.dynamics_error if dynamics_error is None else dynamics_error
    result = fb.score(day, fb.read_schedule(schedule, day.system, day.hours), dynamics_error=dynamics_error, seed=seed)
    title = f"{day.name}, {schedule}"
    if dynamics_error:
        title += f", with dynamics off by up to {100 * dynamics_error:g} % (seed {seed})"
    _print_result(title, result.to_dict(), as_json)
    raise Exit(bool(result.violations))


def _print_result(title: str, fields: dict[str, Any], as_json: bool) -> None:
    """Print the fields of a score, and of a solution if there are any, as text or as one JSON object."""
    if as_json:
        print(json.dumps(fields, allow_nan=False))
        return
    if fields["shedding"] == "relays":
        title += " (charged for what the relays shed)"
    say(title)
    for key, (label, unit) in (_SOLVE_LINES | _SCORE_LINES).items():
        if fields.get(key) is not None:
            say(f"  {label:<20}{fields[key]:>14,.2f} {unit}")
    if fields["blackouts"]:
        say(f"  {'Blackouts':<20}{fields['blackouts']:>11,}    of the outages, under the relays")
    if fields["violations"]:
        _print_violations(fields["violations"])
    elif fields["total_cost_eur"] is not None:
        say("No violations.")
    if fields["hint"]:
        say(f"\n{fields['hint']}")


def _print_violations(violations: list[dict[str, Any]]) -> None:
    """Print the number of violations, and a table of the first ones."""
    say(f"\nViolations: {len(violations)}")
    rows = []
    for violation in violations[:_LISTED_VIOLATIONS]:
        amount = f"{violation['amount']:.3f} {_VIOLATION_UNITS.get(violation['kind'], 'MW')}"
        rows.append([violation["kind"], violation["unit"] or "", str(violation["hour"]), amount])
    show_table(["Kind", "Unit", "Hour", "Amount"], rows, text_columns=2)
    if len(violations) > _LISTED_VIOLATIONS:
        say(f"... and {len(violations) - _LISTED_VIOLATIONS} more; --json lists all.")
