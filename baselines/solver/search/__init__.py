"""Ways to choose the commitments of a day. `router` picks among them."""
