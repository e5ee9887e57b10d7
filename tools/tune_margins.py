"""Tune the baselines' margins for forecast error as `fcuc bench --tune-margin` does, and store them.

    python tools/tune_margins.py [SUITE ...] [--track hourly|two-stage] [--methods a,b]

`ppo-fleet` is tuned on the generated islands alone, and no other method there.
"""

import argparse
import contextlib
from functools import partial

import fcuc_bench as fb
from fcuc_bench.baselines.policies import margins
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepared
from fcuc_bench.benchmark.executors import run_locally
from fcuc_bench.benchmark.margin_tuning import Entry, tuned_margins
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.scenarios.generator.islands import SUITE
from fcuc_bench.support.files import read_document, write_document
from fcuc_bench.support.progress import silent

_ON_BOTH = (
    "la-palma",
    "el-hierro",
    "la-gomera",
    "la-palma-ultracap",
    "la-palma-battery",
    "lanzarote-fuerteventura",
    SUITE,
)
SUITES = {"hourly": (*_ON_BOTH, "la-palma-weeks"), "two-stage": _ON_BOTH}
METHODS = {
    "hourly": "priority-list,greedy,mpc,ppo,ppo-fleet",
    "two-stage": "no-reserve,standard,tobit,tobit-headroom,ppo-fleet",
}
# For 24 hours. Only the slowest solves reach it.
TIME_LIMIT_S = {"hourly": 8.0, "two-stage": 2.0}


def trials_of(suite: str, track: str, methods: list[str]) -> list[Entry]:
    days, settings, trials = fb.load_suite(suite, "validation"), Settings(time_limit=TIME_LIMIT_S[track]), []
    for method in (own for own in methods if (suite == SUITE) == (own == "ppo-fleet")):
        with contextlib.suppress(fb.InputError):
            prepared(method, days[0].system, settings)
            trials.append(Entry(Method(method, method), days, Conditions(settings)))
    return trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help="by default, those whose margins are stored")
    parser.add_argument("--track", choices=METHODS, help="both by default")
    parser.add_argument("--methods", help="by default, those on the leaderboards")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    for track in [args.track] if args.track else METHODS:
        for suite in args.suites or SUITES[track]:
            trials = trials_of(suite, track, (args.methods or METHODS[track]).split(","))
            tuned = tuned_margins(trials, track, None, False, partial(run_locally, jobs=args.jobs), silent)
            print(
                suite,
                track,
                found := {own.method.name: sigmas for own, sigmas in zip(trials, tuned, strict=True)},
                flush=True,
            )
            stored = read_document(margins.PATH, *margins.FORMAT)
            key = margins.key_of(None if suite == SUITE else fb.load_system(suite))
            stored.setdefault(key, {"system": suite}).setdefault(track, {}).update(found)
            write_document(margins.PATH, *margins.FORMAT, stored)


if __name__ == "__main__":
    main()
