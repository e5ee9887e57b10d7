"""A file for each formulation, headed by its source. Each has `formulation(scenario, settings)` for the catalogue."""
