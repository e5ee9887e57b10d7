"""Studies that are built on the benchmark: the paper's, the tuning of relays, and the report of a run."""
