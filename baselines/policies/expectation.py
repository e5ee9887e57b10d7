"""A policy's expected score from one episode. Penalties are rare and large, so a few draws would miss most."""

from fcuc_bench.baselines.policies.outlook import expected_penalty_eur, outlook_of, reach_of
from fcuc_bench.baselines.policies.playing import Episode, Policy, play, replaying
from fcuc_bench.envs.observation import decode_observation, last_sigmas
from fcuc_bench.scenario import Scenario, first_hours


def expected_score_eur(day: Scenario, policy: Policy, episode: Episode, seed: int, trips: bool) -> float:
    """Each hour's penalty for imbalance is replaced by its expectation, given what the policy knew."""
    system, total_eur = day.system, 0.0
    if policy.actions == "fleet":
        # The same day again in Commit-v0, whose observations can be decoded.
        episode = play(replaying(episode.schedule_mw[:, system.unit_columns] > 0), day, seed, True, trips)
    for observation, info in zip(episode.observations, episode.infos, strict=False):
        hour = first_hours(decode_observation(system, observation), 1)
        low_mw, high_mw, _ = reach_of(hour, info["dispatch_mw"][None, system.unit_columns] > 0)
        outlook = outlook_of(hour, last_sigmas(system, observation))
        penalty_eur = expected_penalty_eur(hour, outlook, 0, low_mw.sum(axis=1), high_mw.sum(axis=1))[0]
        if any(violation.unit for violation in info["violations"]):
            penalty_eur = info["penalty_eur"]
        total_eur += info["operation_cost_eur"] + info["ufls_cost_eur"] + penalty_eur
    return float(total_eur)
