"""Fleet-v0: for any island, a short list of secure commitments to choose from, each with its estimated costs.

`islands` has what is worked out once for each island. In each step, `estimates` gathers the coming hours and prices a
commitment in them, `candidates` searches for the best commitments, and `offers` writes the observation.
"""
