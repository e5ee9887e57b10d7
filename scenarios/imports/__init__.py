"""Turn users' series and the paper's days into stored suites of scenarios."""
