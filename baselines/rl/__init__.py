"""Training with MaskablePPO, the trained policy, and offline datasets."""
