"""Each of the paper's claims, put to the test on our own runs.

Case I is static reserve, Case II credits the estimated UFLS at no price, and Case III also pays for it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fcuc_bench.physics.frequency import ACCURACY_MW
from fcuc_bench.studies.paper.study import CASES, CORRECTIVE_CASES, Study

_STRONG_CORRELATION = 0.8
_CENT_EUR = 0.01


class Claim(NamedTuple):
    """A statement of the paper, whether it holds in our runs, and the figures that decide that."""

    statement: str
    holds: bool
    evidence: str


def claims(study: Study) -> Iterator[Claim]:
    yield from _claims_on_the_estimate(study)
    yield from _claims_on_cost(study)
    yield from _claims_on_security(study)


def _claims_on_the_estimate(study: Study) -> Iterator[Claim]:
    """Test that UFLS follows RoCoF, and that the paper's line stays below the simulated UFLS."""
    outages = study.fit.outages
    shedding = outages[outages["optimal_ufls_mw"] > 0]
    correlation = shedding["rocof_hz_per_s"].corr(shedding["optimal_ufls_mw"])
    yield Claim(
        f"Optimal UFLS is highly correlated with initial RoCoF (read as r > {_STRONG_CORRELATION})",
        correlation > _STRONG_CORRELATION,
        f"r = {correlation:.2f} over the outages that shed",
    )
    results = [study.sample[case] for case in CORRECTIVE_CASES]
    yield Claim(
        "The day's estimated UFLS is below the simulated",
        all(result.estimate_mw.sum() <= result.optimal_mw.sum() for result in results),
        " and ".join(f"{result.estimate_mw.sum():.1f} against {result.optimal_mw.sum():.1f} MW" for result in results),
    )
    estimate_mw = np.concatenate([result.estimate_mw for result in results])
    excess_mw = estimate_mw - np.concatenate([result.optimal_mw for result in results])
    yield Claim(
        "The estimate is on the safe side at every point",
        bool(excess_mw.max() <= ACCURACY_MW),
        f"{(excess_mw > ACCURACY_MW).sum()} of {(estimate_mw > 0).sum()} positive estimates are too high, "
        f"by up to {excess_mw.max():.2f} MW",
    )


def _claims_on_cost(study: Study) -> Iterator[Claim]:
    """Test the order of the cases' operation costs, and what a rising price of UFLS does."""
    for cheaper, costlier in (("Case II", "Case I"), ("Case III", "Case I"), ("Case II", "Case III")):
        saving_eur = study.operation_eur(costlier) - study.operation_eur(cheaper)
        saves = saving_eur > _CENT_EUR
        yield Claim(
            f"{cheaper} costs less to operate than {costlier} on every day",
            bool(saves.all()),
            f"on {saves.sum()} of {len(saves)} days; by {saving_eur.mean():,.0f} EUR on average",
        )
    operation_eur, _, estimated_mw, _ = np.array(study.sweep).T
    yield Claim(
        "A higher UFLS price trades operation cost for less UFLS",
        bool((np.diff(operation_eur) > -0.1).all() and estimated_mw[-1] < estimated_mw[0]),
        f"{operation_eur[0]:,.0f} to {operation_eur[-1]:,.0f} EUR; {estimated_mw[0]:.1f} to {estimated_mw[-1]:.1f} MW",
    )
    distinct_count = len(set(operation_eur.round(1)))
    yield Claim(
        "Many prices give the same schedule",
        2 * distinct_count < len(operation_eur),
        f"{distinct_count} distinct of {len(operation_eur)}",
    )


def _claims_on_security(study: Study) -> Iterator[Claim]:
    """Test that the corrective cases shed no more than Case I, and keep frequency up under the relays."""
    standard = study.sample["Case I"]
    limits = standard.scenario.system.limits
    ufls_mw = {case: np.array([result.score.simulated_ufls_mw for result in study.days[case]]) for case in CASES}
    for case in CORRECTIVE_CASES:
        better = (ufls_mw[case] <= ufls_mw["Case I"]) & (study.operation_eur(case) < study.operation_eur("Case I"))
        yield Claim(
            f"{case} can cost less than Case I with no more UFLS",
            bool(better.any()),
            f"on {better.sum()} of {len(better)} days; "
            f"on average it has {ufls_mw[case].mean():.1f} against {ufls_mw['Case I'].mean():.1f} MW",
        )
    for case in CORRECTIVE_CASES:
        below_limit = study.sample[case].outages_below_limit
        yield Claim(
            f"Under the relays, {case} falls below {limits.sustained_hz:g} Hz less often than Case I",
            below_limit < standard.outages_below_limit,
            f"{below_limit} against {standard.outages_below_limit} outages",
        )
    lowest_hz = min(result.score.lowest_frequency_hz for case in CORRECTIVE_CASES for result in study.days[case])
    blackouts = {case: sum(result.score.blackouts for result in study.days[case]) for case in CASES}
    yield Claim(
        f"The relays keep the corrective schedules secure (read as above {limits.lowest_hz:g} Hz, with no blackout)",
        lowest_hz > limits.lowest_hz and not any(blackouts[case] for case in CORRECTIVE_CASES),
        f"the lowest on any day is {lowest_hz:.2f} Hz; our assumed protection gives the three cases "
        f"{blackouts['Case I']}, {blackouts['Case II']} and {blackouts['Case III']} blackouts",
    )
