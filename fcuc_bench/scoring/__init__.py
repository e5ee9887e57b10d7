"""The score: the dispatch of a commitment, an hour's bill, and a whole schedule's."""
