"""Fleet-v0: for any island, a short list of secure commitments to choose from, each with its estimated costs."""
