"""Tune the baselines' margins for forecast error as `fcuc bench --tune-margin` does, and store them.

    python -m tools.data.tune_margins [SUITE ...] [--track hourly|two-stage] [--methods a,b]

The policies for Fleet-v0 are also tuned on the generated islands, and that margin serves any other island.
"""

import argparse
import contextlib
from typing import Any

import fcuc_bench as fb
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench.baselines.policies import margins
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepared
from fcuc_bench.benchmark.jobs import JobGroup
from fcuc_bench.benchmark.margin_tuning import tuned_margins
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import Options
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.scenarios.generator import SUITE
from tools.results.make_leaderboards import put_in_page

_ON_BOTH = (
    "la-palma",
    "el-hierro",
    "la-gomera",
    "la-palma-ultracap",
    "la-palma-battery",
    "lanzarote-fuerteventura",
    SUITE,
)
SUITES = {"hourly": (*_ON_BOTH, "la-palma-weeks", "la-palma-renewable", "la-palma-hard"), "two-stage": _ON_BOTH}
_ANYWHERE = "ppo-fleet,first-candidate,discounted"
METHODS = {
    "hourly": f"priority-list,greedy,mpc,ppo,ppo-dispatch,{_ANYWHERE}",
    "two-stage": f"no-reserve,standard,tobit,tobit-headroom,{_ANYWHERE}",
}
# For 24 hours. Only the slowest solves reach it.
TIME_LIMIT_S = {"hourly": 8.0, "two-stage": 2.0}


def trials_of(suite: str, track: str, methods: list[str]) -> list[JobGroup]:
    days, settings, trials = fb.load_suite(suite, "validation"), Settings(time_limit=TIME_LIMIT_S[track]), []
    for method in (own for own in methods if suite != SUITE or own in _ANYWHERE.split(",")):
        with contextlib.suppress(fb.InputError):
            prepared(method, days[0].system, settings)
            trials.append(JobGroup(Method(method, method), days, Conditions(settings)))
    return trials


def table_of(stored: dict[str, Any], track: str) -> str:
    methods = METHODS[track].split(",")
    rows = [
        [own["system"], *(f"{own[track][method]:g}" if method in own[track] else "" for method in methods)]
        for own in stored.values()
        if track in own
    ]
    return markdown_table(["System", *methods], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help="by default, those whose margins are stored")
    parser.add_argument("--track", choices=METHODS, help="both by default")
    parser.add_argument("--methods", help="by default, those on the leaderboards")
    parser.add_argument("--jobs", type=int, default=2)
    args, stored = parser.parse_args(), read_document(margins.PATH, *margins.FORMAT)
    for track in [args.track] if args.track else METHODS:
        for suite in args.suites or SUITES[track]:
            trials = trials_of(suite, track, (args.methods or METHODS[track]).split(","))
            tuned = tuned_margins(trials, Options(track=track, jobs=args.jobs))
            found = {own.method.name: sigmas for own, sigmas in zip(trials, tuned, strict=True)}
            print(suite, track, found, flush=True)
            key = margins.key_of(None if suite == SUITE else fb.load_system(suite))
            stored.setdefault(key, {"system": suite}).setdefault(track, {}).update(found)
    # Only now, since workers refuse to serve a process whose shipped data differ from theirs.
    write_document(margins.PATH, *margins.FORMAT, stored)
    for track in METHODS:
        put_in_page(f"margins.{track}", table_of(stored, track) + "\n")


if __name__ == "__main__":
    main()
