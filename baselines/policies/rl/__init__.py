"""Training with MaskablePPO, and the trained policy."""
