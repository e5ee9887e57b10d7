"""The searches that choose a day's commitments. `router` picks among them."""
