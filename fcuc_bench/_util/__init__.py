"""Plumbing that knows nothing of scheduling: arrays, files, hashes, clocks and processes."""
