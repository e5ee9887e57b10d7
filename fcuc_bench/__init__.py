"""Benchmark suite and Gymnasium environments for frequency-constrained unit commitment on islands."""
