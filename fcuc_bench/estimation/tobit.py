"""Maximum-likelihood regression for labels that are censored at zero."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import log_ndtr
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from fcuc_bench._util.arrays import Floats

# Labels with no noise would drive sigma to zero and the likelihood to infinity.
_LEAST_RELATIVE_SIGMA = 1e-6
_FLAT_ENOUGH = 1e-4


class TobitRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn regressor for y = max(0, X @ coef_ + intercept_ + noise), with normal noise of size `sigma_`.

    `fit(X, y)` takes (rows, features) and (rows,). Labels at or below zero are censored. With none of them this is
    least squares; with nothing else, it predicts zero everywhere. `predict(X)` gives the median label, not the mean.

    Args:
        max_iter: A fit that needs more steps than this gives a `ConvergenceWarning`.
    """

    def __init__(self, max_iter: int = 500) -> None:
        self.max_iter = max_iter

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        covariates, labels = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        labels = np.maximum(labels.astype(np.float64), 0.0)
        centre, spread, size = covariates.mean(axis=0), covariates.std(axis=0), labels.max()
        spread[spread < 1e-12] = 1.0
        design = np.column_stack([(covariates - centre) / spread, np.ones(len(labels))])
        weights, sigma, self.n_iter_ = np.zeros(design.shape[1]), 0.0, 0
        if size > 0:
            weights, sigma, self.n_iter_ = _maximise_likelihood(design, labels / size, self.max_iter)
        self.coef_ = size * weights[:-1] / spread
        self.intercept_ = float(size * weights[-1] - self.coef_ @ centre)
        self.sigma_ = float(size * sigma)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        covariates = validate_data(self, X, reset=False, dtype=np.float64)
        return np.asarray(np.maximum(covariates @ self.coef_ + self.intercept_, 0.0))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _maximise_likelihood(design: Floats, labels: Floats, max_iter: int) -> tuple[Floats, float, int]:
    seen, hidden, values = design[labels > 0], design[labels == 0], labels[labels > 0]

    def loss(parameters: Floats) -> tuple[float, Floats]:
        weights, log_sigma = parameters[:-1], parameters[-1]
        sigma = np.exp(log_sigma)
        residual, margin = (values - seen @ weights) / sigma, -(hidden @ weights) / sigma
        log_censored = log_ndtr(margin)
        mills = np.exp(np.minimum(-0.5 * margin**2 - 0.5 * np.log(2 * np.pi) - log_censored, 50))
        value = 0.5 * residual @ residual + len(values) * log_sigma - log_censored.sum()
        by_weights = (mills @ hidden - residual @ seen) / sigma
        by_sigma = len(values) - residual @ residual + mills @ margin
        return value / len(labels), np.append(by_weights, by_sigma) / len(labels)

    start = np.linalg.lstsq(design, labels)[0]
    floor = np.log(_LEAST_RELATIVE_SIGMA)
    result = minimize(
        loss,
        np.append(start, np.log(np.std(labels - design @ start) + _LEAST_RELATIVE_SIGMA)),
        jac=True,
        method="L-BFGS-B",
        bounds=[*[(None, None)] * len(start), (floor, -floor)],
        options={"maxiter": max_iter, "ftol": 1e-14, "gtol": 1e-9},
    )
    # The line search also gives up at the optimum itself, where rounding hides any further gain.
    exact = result.x[-1] < floor + np.log(1e3)
    if result.nit >= max_iter or not (result.success or exact or np.abs(result.jac).max() < _FLAT_ENOUGH):
        message = f"TobitRegressor did not converge in {result.nit} iterations. Raise max_iter, or check the data."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result.x[:-1], float(np.exp(result.x[-1])), max(int(result.nit), 1)
