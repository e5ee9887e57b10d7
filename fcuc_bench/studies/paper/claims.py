"""Each of the paper's claims, put to the test on our own runs."""

from collections.abc import Iterator

import numpy as np

from fcuc_bench.physics.frequency import ACCURACY_MW
from fcuc_bench.studies.paper.study import Study

Claim = tuple[str, bool, str]

_STRONG_CORRELATION = 0.8
_CENT = 0.01


def claims(study: Study) -> Iterator[Claim]:
    yield from _of_the_estimate(study)
    yield from _of_cost(study)
    yield from _of_security(study)


def _of_the_estimate(study: Study) -> Iterator[Claim]:
    outages = study.fit.outages
    shedding = outages[outages["optimal_ufls_mw"] > 0]
    correlation = shedding["rocof_hz_per_s"].corr(shedding["optimal_ufls_mw"])
    yield (
        f"Optimal UFLS is highly correlated with initial RoCoF (read as r > {_STRONG_CORRELATION})",
        correlation > _STRONG_CORRELATION,
        f"r = {correlation:.2f} over the outages that shed",
    )
    results = [study.sample["Case II"], study.sample["Case III"]]
    yield (
        "The day's estimated UFLS is below the simulated",
        all(r.estimate_mw.sum() <= r.optimal_mw.sum() for r in results),
        " and ".join(f"{r.estimate_mw.sum():.1f} against {r.optimal_mw.sum():.1f} MW" for r in results),
    )
    estimate_mw = np.concatenate([r.estimate_mw for r in results])
    excess_mw = estimate_mw - np.concatenate([r.optimal_mw for r in results])
    yield (
        "The estimate is on the safe side at every point",
        bool(excess_mw.max() <= ACCURACY_MW),
        f"{(excess_mw > ACCURACY_MW).sum()} of {(estimate_mw > 0).sum()} positive estimates are too high, "
        f"by up to {excess_mw.max():.2f} MW",
    )


def _of_cost(study: Study) -> Iterator[Claim]:
    for cheap, dear in (("Case II", "Case I"), ("Case III", "Case I"), ("Case II", "Case III")):
        saving_eur = study.operation_eur(dear) - study.operation_eur(cheap)
        yield (
            f"{cheap} costs less to operate than {dear} on every day",
            bool((saving_eur > _CENT).all()),
            f"on {(saving_eur > _CENT).sum()} of {len(saving_eur)} days; by {saving_eur.mean():,.0f} EUR on average",
        )
    operation_eur, _, estimated_mw, _ = np.array(study.sweep).T
    yield (
        "A higher UFLS price trades operation cost for less UFLS",
        bool((np.diff(operation_eur) > -0.1).all() and estimated_mw[-1] < estimated_mw[0]),
        f"{operation_eur[0]:,.0f} to {operation_eur[-1]:,.0f} EUR; {estimated_mw[0]:.1f} to {estimated_mw[-1]:.1f} MW",
    )
    distinct = len(set(operation_eur.round(1)))
    yield (
        "Many prices give the same schedule",
        2 * distinct < len(operation_eur),
        f"{distinct} distinct of {len(operation_eur)}",
    )


def _of_security(study: Study) -> Iterator[Claim]:
    standard = study.sample["Case I"]
    limits = standard.scenario.system.limits
    for case in ("Case II", "Case III"):
        own, base = (np.array([r.score.simulated_ufls_mw for r in study.days[name]]) for name in (case, "Case I"))
        both = (own <= base) & (study.operation_eur(case) < study.operation_eur("Case I"))
        yield (
            f"{case} can cost less than Case I with no more UFLS",
            bool(both.any()),
            f"on {both.sum()} of {len(both)} days; on average it has {own.mean():.1f} against {base.mean():.1f} MW",
        )
    for case in ("Case II", "Case III"):
        result = study.sample[case]
        yield (
            f"Under the relays, {case} falls below {limits.sustained_hz:g} Hz less often than Case I",
            result.outages_below_limit < standard.outages_below_limit,
            f"{result.outages_below_limit} against {standard.outages_below_limit} outages",
        )
    lowest_hz = min(r.score.lowest_frequency_hz for case in ("Case II", "Case III") for r in study.days[case])
    blackouts = [sum(r.score.blackouts for r in study.days[case]) for case in ("Case I", "Case II", "Case III")]
    limit_hz = limits.lowest_hz
    yield (
        f"The relays keep the corrective schedules secure (read as above {limit_hz:g} Hz, with no blackout)",
        lowest_hz > limit_hz and not any(blackouts[1:]),
        f"the lowest on any day is {lowest_hz:.2f} Hz; our assumed protection gives the three cases "
        f"{blackouts[0]}, {blackouts[1]} and {blackouts[2]} blackouts",
    )
