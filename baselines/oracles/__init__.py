"""Methods that optimise the true score, with the simulator in the loop."""
