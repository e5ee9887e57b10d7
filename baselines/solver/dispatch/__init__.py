"""Ways to price and dispatch fixed commitments. Each is a `Dispatcher`, as `problem` describes it."""
