"""Tune the baselines' margins for forecast error, all by one rule, and store them.

    python tools/tune_margins.py [SUITE ...] [--track hourly|two-stage] [--methods a,b]

The rule: the least expected score on the validation days, in steps of half a standard deviation from 2.5, for as long
as a step gains. To save time, a method that calls a solver gets every fourth day; any other gets all, and starts
again from 0 if that is better. Penalties are rare and large, so a few draws would miss most. On the hourly track each
hour's penalty for imbalance is therefore replaced by its expectation, and a two-stage plan is tried on 200 drawn
days. `ppo-fleet` is tuned on the generated islands alone, and no other method there. Scores count per MW of peak
demand.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product

import numpy as np

import fcuc_bench as fb
from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.policies import margins
from fcuc_bench.baselines.policies.outlook import expected_penalty_eur, outlook_of, reach_of
from fcuc_bench.baselines.policies.playing import play, replaying
from fcuc_bench.baselines.policies.stochastic.day_plans import mean_score_eur
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solve import prepared
from fcuc_bench.envs.observation import decode_observation, last_sigmas
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.scenario import first_hours
from fcuc_bench.scenarios.generator.islands import SUITE
from fcuc_bench.scenarios.systems import BUILT_IN
from fcuc_bench.support.files import read_document, write_document

METHODS = {"hourly": "priority-list,greedy,mpc,ppo,ppo-fleet", "two-stage": "no-reserve,standard,tobit,tobit-headroom"}
# For 24 hours. Only the slowest solves reach it.
TIME_LIMIT_S = {"hourly": 8.0, "two-stage": 3.0}
_STEP, _MOST = 0.5, 6.0


def hourly_eur(day: fb.Scenario, method: str, settings: Settings) -> float:
    system, policy = day.system, entry_of(method).module.policy(settings)
    episode, total_eur = play(policy, day, 0, True, system.hourly_trips), 0.0
    if policy.actions == "fleet":
        # The same day again in Commit-v0, whose observations can be decoded.
        episode = play(replaying(episode.schedule_mw[:, system.unit_columns] > 0), day, 0, True, system.hourly_trips)
    for observation, info in zip(episode.observations, episode.infos, strict=False):
        hour = first_hours(decode_observation(system, observation), 1)
        low_mw, high_mw, _ = reach_of(hour, info["dispatch_mw"][None, system.unit_columns] > 0)
        outlook = outlook_of(hour, last_sigmas(system, observation))
        penalty_eur = expected_penalty_eur(hour, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))[0]
        of_units = any(violation.unit for violation in info["violations"])
        total_eur += (
            info["operation_cost_eur"] + info["ufls_cost_eur"] + (info["penalty_eur"] if of_units else penalty_eur)
        )
    return total_eur


def two_stage_eur(day: fb.Scenario, method: str, settings: Settings) -> float:
    limit_s = TIME_LIMIT_S["two-stage"] * day.hours / 24
    plan_mw = fb.solve(day, method, margin_sigmas=settings.margin_sigmas, time_limit=limit_s, gap=1e-3).schedule
    return np.inf if plan_mw is None else mean_score_eur(day, plan_mw)


def walk(cost_eur: Callable[[float], float], best: float) -> float:
    for step in (_STEP, -_STEP):
        while 0 <= best + step <= _MOST and cost_eur(best + step) < cost_eur(best):
            best += step
    return best


def tune(suite: str, track: str, method: str) -> float | None:
    """None if the method refuses the system, or is not tuned on this suite."""
    if (suite == SUITE) != (method == "ppo-fleet"):
        return None
    quick = entry_of(method).chooses == "commitment"
    days = fb.load_suite(suite, "validation")[:: 1 if quick else 4]
    try:
        prepared(method, days[0].system, Settings())
    except fb.InputError:
        return None

    @cache
    def cost_eur(sigmas: float) -> float:
        settings = Settings(time_limit=TIME_LIMIT_S[track], margin_sigmas=sigmas)
        score_eur = hourly_eur if track == "hourly" else two_stage_eur
        return float(np.mean([score_eur(day, method, settings) / day.system.scale_mw for day in days]))

    best = walk(cost_eur, MARGIN_SIGMAS)
    if quick and cost_eur(0.0) < cost_eur(best):
        best = walk(cost_eur, 0.0)
    print(f"{suite}, {track}, {method}: {best} at {cost_eur(best):,.0f} EUR per MW", flush=True)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=(*BUILT_IN, SUITE))
    parser.add_argument("--track", choices=METHODS, help="both by default")
    parser.add_argument("--methods", help="by default, those on the leaderboards")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    tracks = product(args.suites, [args.track] if args.track else METHODS)
    jobs = [(suite, track, method) for suite, track in tracks for method in (args.methods or METHODS[track]).split(",")]
    with ProcessPoolExecutor(args.jobs) as pool:
        for (suite, track, method), sigmas in zip(jobs, pool.map(tune, *zip(*jobs, strict=True)), strict=True):
            if sigmas is not None:
                stored = read_document(margins.PATH, *margins.FORMAT)
                key = margins.key_of(None if suite == SUITE else fb.load_system(suite))
                stored.setdefault(key, {"system": suite}).setdefault(track, {})[method] = sigmas
                write_document(margins.PATH, *margins.FORMAT, stored)


if __name__ == "__main__":
    main()
