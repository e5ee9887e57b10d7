"""Made-up islands and their days, from a seed: the ranges, the fleet, the weather, and the `generated` suite."""
