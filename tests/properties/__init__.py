"""Property-based tests, with Hypothesis, of the guarantee that the safe Tobit estimators give.

- `test_estimate_never_exceeds_optimal_ufls.py`: the guarantee itself, and the paper's line, which breaks it.
- `test_search_catches_unsafe_estimators.py`: the search behind those tests does catch an estimator that is unsafe.
"""
