"""Fleet-v0: for any island, a short list of secure commitments to choose from, each with its estimated costs.

In each step, `situation` gathers the coming hours, `candidates` searches them with `sketch`'s quick estimates, and
`offers` writes the observation. `plants` has what is worked out once for each island.
"""
