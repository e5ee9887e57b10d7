"""Plumbing that knows nothing of scheduling: arrays, files, hashes, clocks, processes and linear stability."""
