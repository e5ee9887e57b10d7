"""Ways to price and dispatch fixed commitments, with ramp limits left out, and the small solvers behind them."""
