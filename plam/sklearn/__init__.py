"""`plam.fit` and `plam.screen` as scikit-learn estimators. Each keeps plam's own results in `results_`."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "plam.sklearn needs scikit-learn 1.6 or later. Install it with: pip install 'scikit-learn>=1.6'"
    ) from error

from plam.sklearn.predictors import PLAMClassifier, PLAMRegressor, PLAMSurvival
from plam.sklearn.screener import Screener

__all__ = ["PLAMClassifier", "PLAMRegressor", "PLAMSurvival", "Screener"]
