# The public names. `__init__.py` reads this list, and imports each name when it is first used.

from .accuracy import Accuracy as Accuracy
from .accuracy import measure_accuracy as measure_accuracy
from .certificate import certify as certify
from .estimators import CertifiedTobit as CertifiedTobit
from .estimators import Estimator as Estimator
from .estimators import HeadroomTobit as HeadroomTobit
from .estimators import RocofTobit as RocofTobit
from .estimators import outage_features as outage_features
from .headroom import certify_headroom as certify_headroom
from .outage_table import outage_data as outage_data
from .pipeline import Fit as Fit
from .pipeline import fit as fit
from .tobit import TobitRegressor as TobitRegressor
