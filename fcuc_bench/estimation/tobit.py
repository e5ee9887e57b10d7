"""Tobit regression: the maximum-likelihood line for labels that are censored at zero."""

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
_MIN_RELATIVE_SIGMA = 1e-6
_GRADIENT_TOLERANCE = 1e-4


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
        features, labels = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        labels = np.maximum(labels.astype(np.float64), 0.0)
        # The search runs on standardised features, and on labels of at most 1.
        label_scale = labels.max()
        mean = features.mean(axis=0)
        spread = features.std(axis=0)
        spread[spread < 1e-12] = 1.0
        design = np.column_stack([(features - mean) / spread, np.ones(len(labels))])
        weights, sigma, self.n_iter_ = _maximise_likelihood(design, labels / (label_scale or 1.0), self.max_iter)
        self.coef_ = label_scale * weights[:-1] / spread
        self.intercept_ = float(label_scale * weights[-1] - self.coef_ @ mean)
        self.sigma_ = float(label_scale * sigma)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        features = validate_data(self, X, reset=False, dtype=np.float64)
        return np.asarray(np.maximum(features @ self.coef_ + self.intercept_, 0.0))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def _maximise_likelihood(design: Floats, labels: Floats, max_iter: int) -> tuple[Floats, float, int]:
    """Return the weights w, sigma and the count of iterations. With Phi the normal distribution function, it minimises

    sum where y > 0 of [((y - x w) / sigma)^2 / 2 + log sigma] - sum where y = 0 of log Phi(-x w / sigma).
    """
    if not labels.any():
        return np.zeros(design.shape[1]), 0.0, 0
    censored = design[labels == 0]
    observed = design[labels > 0]
    observed_labels = labels[labels > 0]

    def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
        weights = parameters[:-1]
        log_sigma = parameters[-1]
        sigma = np.exp(log_sigma)
        residual = (observed_labels - observed @ weights) / sigma
        margin = -(censored @ weights) / sigma
        log_probability = log_ndtr(margin)
        inverse_mills_ratio = np.exp(np.minimum(-0.5 * margin**2 - 0.5 * np.log(2 * np.pi) - log_probability, 50))
        loss = 0.5 * residual @ residual + len(observed) * log_sigma - log_probability.sum()
        by_weights = (inverse_mills_ratio @ censored - residual @ observed) / sigma
        by_log_sigma = len(observed) - residual @ residual + inverse_mills_ratio @ margin
        return loss / len(labels), np.append(by_weights, by_log_sigma) / len(labels)

    least_squares = np.linalg.lstsq(design, labels)[0]
    min_log_sigma = np.log(_MIN_RELATIVE_SIGMA)
    result = minimize(
        loss_and_gradient,
        np.append(least_squares, np.log(np.std(labels - design @ least_squares) + _MIN_RELATIVE_SIGMA)),
        jac=True,
        method="L-BFGS-B",
        bounds=[*[(None, None)] * len(least_squares), (min_log_sigma, -min_log_sigma)],
        options={"maxiter": max_iter, "ftol": 1e-14, "gtol": 1e-9},
    )
    # The line search also gives up at the optimum itself, where rounding hides any further gain.
    fits_exactly = result.x[-1] < min_log_sigma + np.log(1e3)
    if result.nit >= max_iter or not (result.success or fits_exactly or np.abs(result.jac).max() < _GRADIENT_TOLERANCE):
        message = f"TobitRegressor did not converge in {result.nit} iterations. Raise max_iter, or check the data."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result.x[:-1], float(np.exp(result.x[-1])), max(int(result.nit), 1)
