"""Run methods over a suite, keep what they did, and rank them."""
