"""Estimators of UFLS, their certificates, the paper's pipeline for learning one, and outage data to train on."""

from typing import TYPE_CHECKING

from fcuc_bench.support.lazy import lazy_exports

if TYPE_CHECKING:
    from fcuc_bench.estimation.accuracy import Accuracy, measure_accuracy
    from fcuc_bench.estimation.certificate import certify
    from fcuc_bench.estimation.estimators import CertifiedTobit, Estimator, HeadroomTobit, RocofTobit
    from fcuc_bench.estimation.features import outage_features
    from fcuc_bench.estimation.headroom import certify_headroom
    from fcuc_bench.estimation.outage_table import outage_data
    from fcuc_bench.estimation.pipeline import Fit, fit
    from fcuc_bench.estimation.tobit import TobitRegressor

__all__ = [
    "Accuracy",
    "CertifiedTobit",
    "Estimator",
    "Fit",
    "HeadroomTobit",
    "RocofTobit",
    "TobitRegressor",
    "certify",
    "certify_headroom",
    "fit",
    "measure_accuracy",
    "outage_data",
    "outage_features",
]

__getattr__ = lazy_exports(
    __name__,
    accuracy=["Accuracy", "measure_accuracy"],
    certificate=["certify"],
    estimators=["CertifiedTobit", "Estimator", "HeadroomTobit", "RocofTobit"],
    headroom=["certify_headroom"],
    outage_table=["outage_data"],
    features=["outage_features"],
    pipeline=["Fit", "fit"],
    tobit=["TobitRegressor"],
)
