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
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
_PARTS = "fcuc_bench", "scenarios", "envs", "baselines", "tests"


class Break(NamedTuple):
    """Puts `new` in the place of `old` in `file`. `tests/test_TOPIC.py` must then fail."""

    what: str
    topic: str
    file: str
    old: str
    new: str


_SWING, _HOUR = "fcuc_bench/kernels/swing.py", "fcuc_bench/kernels/hour.py"
_CRITICAL, _RELAYS = "fcuc_bench/kernels/critical.py", "fcuc_bench/kernels/relays.py"
_CERTIFICATE, _COMMITMENT = "fcuc_bench/estimation/certificate.py", "baselines/mip/switching.py"
_FORMULATIONS, _ENERGY = "baselines/mip/formulations/", "fcuc_bench/kernels/energy.py"
BREAKS = (
    Break("Sign of the governors", "frequency", _SWING, "deficit = deficit - smaller", "deficit = deficit + smaller"),
    Break("Sign of load damping", "frequency", _SWING, "loss_mw - load(case.lanes", "loss_mw + load(case.lanes"),
    Break("The lost unit survives", "frequency", _CRITICAL, " and j != first + lane", ""),
    Break("No steady-state check", "frequency", _CRITICAL, "steady_mw if inertia", "1e3 if inertia"),
    Break("Second dips ignored", "frequency", _CRITICAL, "_EASY_SHARE = 0.5", "_EASY_SHARE = 1.0"),
    Break("No breaker time", "frequency", _RELAYS, "time_s + stage[_BREAKER_S]", "time_s"),
    Break("Free starts in the scorer", "scoring", _HOUR, "+= start_cost_eur(unit, -status[i])", "+= 0"),
    Break("Scorer's minimum up time off by one", "scoring", _HOUR, "min_up_h - status[i]", "min_up_h - 1 - status[i]"),
    Break("RoCoF cap counts the lost unit", "scoring", _HOUR, "inertia - unit.inertia_mw_s_per_hz", "inertia"),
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
        "baselines/mip/formulations/tobit_literal.py",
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
        "Oracle's bound too high", "oracles", "baselines/oracles/target.py", "lack_mw + self.margin_mw", "lack_mw + 1"
    ),
    Break(
        "Large fleet's bound too high",
        "oracles",
        "baselines/oracles/by_units.py",
        "Best(bound_eur=answer.bound)",
        "Best(bound_eur=1.05 * answer.bound)",
    ),
    Break("Dents ignored", "bounds", "baselines/oracles/bounds.py", " and not is_dented(system)", ""),
    Break("Later keys always hashed", "hashes", "fcuc_bench/support/hashing.py", " and value != default", ""),
    Break(
        "Trained state left behind",
        "shipping",
        "fcuc_bench/benchmark/shipping.py",
        "setattr(holder, name, variable.value)",
        "pass",
    ),
    Break(
        "The tree's first split ignored",
        "formulations",
        _FORMULATIONS + "corrective_tree.py",
        "            (first <= -_CLEAR, in_none),\n",
        "",
    ),
    Break(
        "No cuts under ramps",
        "formulations",
        _FORMULATIONS + "preventive_analytical.py",
        "if new else None",
        "if False else None",
    ),
    Break(
        "A unit keeps headroom for its own outage",
        "formulations",
        "baselines/mip/ranges.py",
        "ranked_hz[:, -2:-1]",
        "ranked_hz[:, -1:]",
    ),
    Break(
        "Pinned units lose their inertia",
        "headroom",
        "fcuc_bench/estimation/headroom.py",
        "copies[:, last] += chunk",
        "copies[:, last] += 0 * chunk",
    ),
    Break(
        "The score ignores the price",
        "trade_off",
        "fcuc_bench/benchmark/jobs.py",
        "factor * day.system.ufls",
        "day.system.ufls",
    ),
    Break("A forced stop breaks the minimum time", "unit_rules", _COMMITMENT, "(hour - last_out).clip(1)", "np.inf"),
    Break("Must-run is free to break", "unit_rules", _HOUR, "unit.must_run * unit.p_min_mw", "0"),
    Break(
        "Charging loses nothing",
        "stores",
        _ENERGY,
        "output_mw > 0 else grid[0].efficiency[k])",
        "output_mw > 0 else 1.0)",
    ),
    Break("A response needs no energy", "stores", _ENERGY, "lower_mwh / BACKING_H)", "np.inf)"),
    Break("A store never runs out", "stores", _CRITICAL, "3600 * g.energy_mwh[k]", "UNLIMITED_MW"),
    Break(
        "The walk's bound too high",
        "store_methods",
        "baselines/mip/levels.py",
        "after] = value_eur",
        "after] = 1.01 * value_eur",
    ),
    Break(
        "The MIP's battery burns energy",
        "store_methods",
        "baselines/mip/batteries.py",
        'integer=True, label="gives"',
        'label="gives"',
    ),
    Break(
        "A policy's rng has the real seed",
        "uncertainty",
        "baselines/policies/playing.py",
        "blind_seed(scenario) if forecast_error or trips else seed",
        "seed",
    ),
    Break(
        "A planner sees the actuals",
        "uncertainty",
        "fcuc_bench/benchmark/task.py",
        "as_forecast(task.scenario)",
        "task.scenario",
    ),
    Break("A broken unit runs", "uncertainty", "envs/transition.py", "action[i] = 0.0", "pass"),
    Break("Test weeks moved", "scenarios", "scenarios/registry.py", '{2: "test"', '{3: "test"'),
)


def first_failure(copy: Path, topics: list[str]) -> str | None:
    files = [f"tests/test_{topic}.py" for topic in topics]
    env = os.environ | {"PYTHONPATH": str(copy), "NUMBA_CACHE_DIR": str(copy / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-rf", "--hypothesis-profile=unshrunk", *files]
    result = subprocess.run(command, cwd=copy, env=env, capture_output=True, text=True, check=False)
    if failed := re.search(r"^FAILED \S+::(\w+)", result.stdout, re.MULTILINE):
        return failed[1]
    if result.returncode:
        sys.exit(f"pytest itself failed:\n{result.stdout}{result.stderr}")
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", default=list(dict.fromkeys(change.topic for change in BREAKS)))
    topics, missed = parser.parse_args().topics, 0
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "project"
        for part in _PARTS:
            shutil.copytree(ROOT / part, copy / part, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if test := first_failure(copy, topics):
            sys.exit(f"{test} fails with nothing broken.")
        for change in (change for change in BREAKS if change.topic in topics):
            source = (path := copy / change.file).read_text()
            if source.count(change.old) != 1:
                sys.exit(f"{change.file} must hold {change.old!r} exactly once.")
            path.write_text(source.replace(change.old, change.new))
            test = first_failure(copy, [change.topic])
            path.write_text(source)
            missed += test is None
            print(f"{change.what}: {f'caught by {test}' if test else 'MISSED'}", flush=True)
    sys.exit(missed > 0)


if __name__ == "__main__":
    main()
