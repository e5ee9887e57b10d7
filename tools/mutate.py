"""Break the core on purpose, one way at a time, and see that the tests notice: make mutate

Each break is made in a copy of the project that has no ../shared beside it.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
_PARTS = "fcuc_bench", "scenarios", "envs", "baselines", "tests", "tools"


class Break(NamedTuple):
    """Puts `new` in the place of `old` in `file`. The `tests`, as `TOPIC` or `TOPIC:KEYWORD`, must then fail."""

    what: str
    tests: str
    file: str
    old: str
    new: str

    @property
    def topic(self) -> str:
        return self.tests.partition(":")[0]


_SWING, _HOUR = "fcuc_bench/kernels/swing.py", "fcuc_bench/kernels/hour.py"
_PLANT = "fcuc_bench/devices/plant.py"
_RELAYS = "fcuc_bench/shedding/simulator.py"
_CERTIFICATE, _COMMITMENT = "fcuc_bench/estimation/certificate.py", "baselines/constraints/commitment.py"
_FORMULATIONS, _ENERGY = "baselines/formulations/", "fcuc_bench/devices/store.py"
_EVENTS, _UNIT = "fcuc_bench/kernels/events.py", "fcuc_bench/devices/unit.py"
_CANDIDATES, _ISLANDS = "envs/fleet/candidates.py", "scenarios/generator/islands.py"
BREAKS = (
    Break("Sign of the governors", "frequency", _SWING, "deficit = deficit - smaller", "deficit = deficit + smaller"),
    Break("Sign of load damping", "frequency", _SWING, "loss_mw - load(case.lanes", "loss_mw + load(case.lanes"),
    Break("The lost unit survives", "frequency", _EVENTS, "case.copies[j, lane] = 0.0", "pass"),
    Break("No steady-state check", "frequency", _EVENTS, "steady_mw if inertia", "1e3 if inertia"),
    Break("Second dips ignored", "frequency", _EVENTS, "_EASY_SHARE = 0.5", "_EASY_SHARE = 1.0"),
    Break(
        "Drawn gains ignored",
        "tuning:wrong_dynamics",
        "fcuc_bench/kernels/dynamics.py",
        "term] * factors[GAIN, i]",
        "term]",
    ),
    Break(
        "A feeder overtakes",
        "tuning:kept_order",
        "fcuc_bench/tuning/settings.py",
        "delay[stage] = (delay",
        "_ = (delay",
    ),
    Break("Stops unseen", "recourse", "baselines/policies/recourse.py", "_AHEAD_H = 24", "_AHEAD_H = 1"),
    Break("Days of a week unlike", "studies:week", "fcuc_bench/benchmark/statistics.py", "- 1) // 7}", "- 1)}"),
    Break("No breaker time", "frequency", _RELAYS, "trips_s + setup.stages[s, BREAKER_S]", "trips_s"),
    Break(
        "A blackout counts once",
        "relay_rule:manifold",
        "fcuc_bench/shedding/relays.py",
        "g.blackout_factor if dark",
        "1.0 if dark",
    ),
    Break("No inertia is no violation", "relay_rule:inertia", _HOUR, "if g.needs_machine and", "if False and"),
    Break(
        "A plant gives more than is curtailed", "plants:fast_reserve", _PLANT, "(available_mw - own_mw)", "available_mw"
    ),
    Break(
        "A tripped machine still responds",
        "plants:rule_sees",
        _EVENTS,
        "left * response.room_up_mw",
        "response.room_up_mw",
    ),
    Break(
        "Dropped pumps are charged for",
        "plants:pumping",
        "fcuc_bench/shedding/optimal.py",
        " - pumping_mw(case, grid, lane)",
        "",
    ),
    Break("Free starts in the scorer", "scoring", _UNIT, "+= start_cost_eur(unit, -status[i])", "+= 0"),
    Break("Scorer's minimum up time off by one", "scoring", _UNIT, "min_up_h - status,", "min_up_h - 1 - status,"),
    Break("RoCoF cap counts the lost unit", "scoring", _UNIT, "inertia - unit.inertia_mw_s_per_hz", "inertia"),
    Break("Tolerated MW are free", "scoring", _HOUR, "tolerated_eur_per_mw * tolerated_mw", "0"),
    Break(
        "MIP's minimum times off by one",
        "mip",
        _COMMITMENT,
        "(lags[:, None] < window_h)",
        "(lags[:, None] <= window_h)",
    ),
    Break("MIP forgets the hours before the day", "mip", _COMMITMENT, ".sum(1) + before", ".sum(1)"),
    Break("Free starts in the MIP", "mip", _COMMITMENT, "    start_up_cost(model, scenario, switching)\n", ""),
    Break(
        "Big-M as the paper suggests",
        "mip",
        "baselines/formulations/tobit_literal.py",
        "max(a, system",
        "min(a, system",
    ),
    Break("Loosened certificate", "estimation", _CERTIFICATE, "critical_mw + ACCURACY_MW", "critical_mw - ACCURACY_MW"),
    Break(
        "Censored labels ignored", "estimation", "fcuc_bench/estimation/tobit.py", "design[labels == 0]", "design[:0]"
    ),
    Break("Reward leaves out UFLS", "envs", "envs/transition.py", " + totals[at.UFLS]", ""),
    Break(
        "The truth leaks",
        "envs",
        "envs/transition.py",
        "Hour(days.forecast_mw[start:end],",
        "Hour(state.real_mw[row],",
    ),
    Break(
        "Oracle's bound too high",
        "oracles",
        "baselines/oracles/simulated.py",
        "lack_mw + self.margin_mw",
        "lack_mw + 1",
    ),
    Break(
        "Large fleet's bound too high",
        "oracles",
        "baselines/oracles/outer_approximation.py",
        "Incumbent(bound_eur=result.bound)",
        "Incumbent(bound_eur=1.05 * result.bound)",
    ),
    Break("Dents ignored", "bounds:claims_no_more", "baselines/oracles/bounds.py", " and not is_dented(system)", ""),
    Break("Later keys always hashed", "hashes:later_key", "fcuc_bench/support/hashing.py", " and value != default", ""),
    Break(
        "Trained state left behind",
        "shipping:trained_agent_is_scored",
        "fcuc_bench/benchmark/shipping.py",
        "setattr(holder, name, variable.value)",
        "pass",
    ),
    Break(
        "The tree's first split ignored",
        "formulations:corrective_tree_agrees",
        _FORMULATIONS + "corrective_tree.py",
        "            (first <= -_CLEAR, in_none),\n",
        "",
    ),
    Break(
        "No cuts under ramps",
        "formulations:only_a_ramp",
        _FORMULATIONS + "preventive_analytical.py",
        "hour.model.lazy_rows += (add_tangents,)",
        "pass",
    ),
    Break(
        "A unit keeps headroom for its own outage",
        "formulations:keeps_headroom",
        "baselines/dispatch/ranges.py",
        "ranked_hz[:, -2:-1]",
        "ranked_hz[:, -1:]",
    ),
    Break(
        "Pinned units lose their inertia",
        "headroom:corner",
        "fcuc_bench/estimation/headroom.py",
        "copies[:, last] += chunk",
        "copies[:, last] += 0 * chunk",
    ),
    Break(
        "The score ignores the price",
        "trade_off:each_price_is",
        "fcuc_bench/benchmark/jobs.py",
        "factor * day.system.ufls",
        "day.system.ufls",
    ),
    Break(
        "A forced stop breaks the minimum time",
        "unit_rules:every_form",
        _COMMITMENT,
        "(hour - last_out).clip(1)",
        "np.inf",
    ),
    Break("Must-run is free to break", "unit_rules:by_hand", _UNIT, "unit.must_run * unit.p_min_mw", "0"),
    Break(
        "Charging loses nothing",
        "stores:conserved",
        _ENERGY,
        "output_mw > 0 else grid[0].efficiency[k])",
        "output_mw > 0 else 1.0)",
    ),
    Break("A response needs no energy", "stores:quarter_of_an_hour", _ENERGY, "lower_mwh / BACKING_H)", "np.inf)"),
    Break(
        "A store never runs out",
        "stores:reference_table or second_simulator or ultracapacitor_lifts",
        _ENERGY,
        "3600 * g.energy_mwh[k]",
        "1e9",
    ),
    Break(
        "The walk's bound too high",
        "store_methods:each_walk",
        "baselines/search/battery/levels.py",
        "after] = value_eur",
        "after] = 1.01 * value_eur",
    ),
    Break(
        "The MIP's battery burns energy",
        "store_methods:burn",
        "baselines/constraints/storage.py",
        '"gives", 1, shape, integer=True',
        '"gives", 1, shape',
    ),
    Break(
        "A policy's rng has the real seed",
        "uncertainty:method_receives",
        "baselines/policies/playing.py",
        "blind_seed(scenario) if forecast_error or trips else seed",
        "seed",
    ),
    Break(
        "A planner sees the actuals",
        "uncertainty:method_receives",
        "fcuc_bench/benchmark/task.py",
        "task.settings, track_of(task.track), as_forecast(task.scenario)",
        "task.settings, track_of(task.track), task.scenario",
    ),
    Break("A broken unit runs", "uncertainty:with_trips_the_return", "envs/transition.py", "action[i] = 0.0", "pass"),
    Break(
        "The mask has no margin",
        "fleet:margin_counts",
        "envs/fleet/any_island.py",
        "(margin_sigmas) * self.forecast_error",
        "(margin_sigmas) * 0",
    ),
    Break(
        "Insecure candidates are allowed",
        "fleet:mask_is_secure",
        _CANDIDATES,
        "open_rows[row] = scalars[row, SHORTFALL] <= nearest_mw and",
        "open_rows[row] = True and",
    ),
    Break(
        "Later hours are ignored",
        "fleet:out_of_reach",
        _CANDIDATES,
        " and scalars[row, LATER] <= later_mw + SLACK_MW",
        "",
    ),
    Break(
        "The offers see the coming hour",
        "fleet:not_yet_played",
        "envs/fleet/situation.py",
        "state.real_mw[row, hour - 1, series]",
        "state.real_mw[row, hour, series]",
    ),
    Break(
        "The constrained reward keeps UFLS",
        "envs:cost_signal",
        "envs/info.py",
        "if ufls_in_reward:",
        "if True:",
    ),
    Break("Training islands are test islands", "generator:splits_share", _ISLANDS, "range(72, 584)", "range(20, 532)"),
    Break(
        "Large islands drown small ones",
        "generator:like_size",
        "fcuc_bench/benchmark/leaderboard.py",
        '1 / results["peak_demand_mw"]',
        '1 + 0 * results["peak_demand_mw"]',
    ),
    Break(
        "A clone needs its links",
        "portability:symbolic",
        "fcuc_bench/__init__.py",
        ' / "envs").is_file()',
        ' / "envs").is_socket()',
    ),
    Break("Governors never close", "events:small_excess", _RELAYS, "if setup.governors_close:", "if False:"),
    Break(
        "Any swing is the last",
        "events:patient",
        _RELAYS,
        "    peak_hz, trough_hz, stages =",
        "    return True\n    peak_hz, trough_hz, stages =",
    ),
    Break(
        "A rule's equal units always swap",
        "own_rules:tells_equal",
        "baselines/rule/programs.py",
        "symmetric and _is_symmetric(hour, program)",
        "True",
    ),
    Break(
        "A rule's shed may be negative",
        "own_rules:priced_shed",
        "baselines/rule/hour.py",
        "range_of(x)[0] < 0",
        "range_of(x)[0] < -1e9",
    ),
    Break(
        "A rule's cones get no cuts",
        "own_rules:published_inequality",
        "baselines/dispatch/tiny_programs.py",
        "range(len(starts) - 1)",
        "range(0)",
    ),
    Break(
        "A new event loses no demand", "plug_ins:own_rate", _EVENTS, "g.event_infeed_share[event] * demand_mw", "0.0"
    ),
    Break("The weakest wish wins", "repair:weakest", "envs/repair.py", "]]) < abs(action[i])", "]]) > abs(action[i])"),
    Break(
        "A margin sees the truth",
        "repair:does_not_see",
        "envs/one_island.py",
        'as_flag("sees_truth", sees_truth)',
        "True",
    ),
    Break(
        "Events not weighted",
        "rl_habits:expected_mw",
        "envs/transition.py",
        "event_rate_per_h[event]",
        "event_count[event]",
    ),
    Break("Test weeks moved", "scenarios", "scenarios/registry.py", '{2: "test"', '{3: "test"'),
)


def first_failure(copy: Path, changes: list[Break]) -> str | None:
    files = sorted({f"tests/test_{change.topic}.py" for change in changes})
    wanted = " or ".join(f"(test_{own.topic}.py and ({own.tests.partition(':')[2] or 'test'}))" for own in changes)
    env = os.environ | {"PYTHONPATH": str(copy), "NUMBA_CACHE_DIR": str(copy / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-rf", "--hypothesis-profile=unshrunk", "-k", wanted, *files]
    result = subprocess.run(command, cwd=copy, env=env, capture_output=True, encoding="utf-8", check=False)
    if failed := re.search(r"^FAILED \S+::(\w+)", result.stdout, re.MULTILINE):
        return failed[1]
    if result.returncode:
        sys.exit(f"pytest itself failed:\n{result.stdout}{result.stderr}")
    return None


def count_missed(changes: list[Break]) -> int:
    missed = 0
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "project"
        for part in _PARTS:
            shutil.copytree(ROOT / part, copy / part, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if test := first_failure(copy, changes):
            sys.exit(f"{test} fails with nothing broken.")
        for change in changes:
            source = (path := copy / change.file).read_text(encoding="utf-8")
            path.write_text(source.replace(change.old, change.new), encoding="utf-8")
            test = first_failure(copy, [change])
            path.write_text(source, encoding="utf-8")
            missed += test is None
            print(f"{change.what}: {f'caught by {test}' if test else 'MISSED'}", flush=True)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=list(dict.fromkeys(change.topic for change in BREAKS)))
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    changes = [change for change in BREAKS if change.topic in args.topics]
    if not changes:
        sys.exit(f"No break has the topic {' or '.join(args.topics)}.")
    for change in changes:
        if (ROOT / change.file).read_text(encoding="utf-8").count(change.old) != 1:
            sys.exit(f"{change.file} must hold {change.old!r} exactly once.")
    # A topic stays in one copy, so that its tests run unbroken only once.
    topics = list(dict.fromkeys(change.topic for change in changes))
    shares = [[own for own in changes if own.topic in topics[job :: args.jobs]] for job in range(args.jobs)]
    with ThreadPoolExecutor(args.jobs) as pool:
        sys.exit(sum(pool.map(count_missed, filter(None, shares))) > 0)


if __name__ == "__main__":
    main()
