"""Tune the baselines' margins for forecast error as `fcuc bench --tune-margin` does, and store them.

    python -m tools.data.tune_margins [SUITE ...] [--track hourly|two-stage] [--methods a,b]

A margin is the extra reserve that a method holds, in standard deviations of the forecast error.
The policies for Fleet-v0 are also tuned on the generated islands, and that margin serves any other island.
"""

import argparse
from typing import Any

import fcuc_bench as fb
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench.baselines.policies import margins
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepare_settings
from fcuc_bench.benchmark.jobs import JobGroup
from fcuc_bench.benchmark.margin_tuning import tuned_margins
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import Options
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.io.writing import markdown_table
from fcuc_bench.scenarios.generator import GENERATED_SUITE
from tools.results.pages import put_in_page

_ON_BOTH_TRACKS = (
    "la-palma",
    "el-hierro",
    "la-gomera",
    "la-palma-ultracap",
    "la-palma-battery",
    "lanzarote-fuerteventura",
    GENERATED_SUITE,
)
SUITES = {
    "hourly": (*_ON_BOTH_TRACKS, "la-palma-weeks", "la-palma-renewable", "la-palma-hard"),
    "two-stage": _ON_BOTH_TRACKS,
}
_FLEET_POLICIES = "ppo-fleet,first-candidate,discounted"
METHODS = {
    "hourly": f"priority-list,greedy,mpc,ppo,ppo-dispatch,{_FLEET_POLICIES}",
    "two-stage": f"no-reserve,standard,tobit,tobit-headroom,{_FLEET_POLICIES}",
}
# For 24 hours. Only the slowest solves reach it.
TIME_LIMIT_S = {"hourly": 8.0, "two-stage": 2.0}


def tuning_jobs(suite: str, track: str, methods: list[str]) -> list[JobGroup]:
    """Return a group of jobs on the suite's validation days for each of the methods that can run on them."""
    days = fb.load_suite(suite, "validation")
    settings = Settings(time_limit=TIME_LIMIT_S[track])
    if suite == GENERATED_SUITE:
        methods = [method for method in methods if method in _FLEET_POLICIES.split(",")]
    groups = []
    for method in methods:
        try:
            prepare_settings(method, days[0].system, settings)
        except fb.InputError:
            continue  # The method does not support this system.
        groups.append(JobGroup(Method(method, method), days, Conditions(settings)))
    return groups


def margins_table(stored: dict[str, Any], track: str) -> str:
    """Return a Markdown table of a track's stored margins, by system and method."""
    methods = METHODS[track].split(",")
    rows = []
    for entry in stored.values():
        if track in entry:
            sigmas = entry[track]
            rows.append([entry["system"], *(f"{sigmas[method]:g}" if method in sigmas else "" for method in methods)])
    return markdown_table(["System", *methods], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help="by default, those whose margins are stored")
    parser.add_argument("--track", choices=METHODS, help="both by default")
    parser.add_argument("--methods", help="by default, those on the leaderboards")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    stored = read_document(margins.PATH, *margins.FORMAT)
    tracks = [args.track] if args.track else list(METHODS)
    for track in tracks:
        for suite in args.suites or SUITES[track]:
            groups = tuning_jobs(suite, track, (args.methods or METHODS[track]).split(","))
            tuned = tuned_margins(groups, Options(track=track, jobs=args.jobs))
            sigmas_by_method = {group.method.name: sigmas for group, sigmas in zip(groups, tuned, strict=True)}
            print(suite, track, sigmas_by_method, flush=True)
            key = margins.key_of(None if suite == GENERATED_SUITE else fb.load_system(suite))
            stored.setdefault(key, {"system": suite}).setdefault(track, {}).update(sigmas_by_method)
    # The file is written last, since workers refuse to serve a process whose shipped data differ from theirs.
    write_document(margins.PATH, *margins.FORMAT, stored)
    for track in METHODS:
        put_in_page(f"margins.{track}", margins_table(stored, track) + "\n")


if __name__ == "__main__":
    main()
