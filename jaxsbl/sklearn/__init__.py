"""SBL as scikit-learn estimators."""

from .._package import needs
from .._pickling import publish

with needs("sklearn"):
    import sklearn  # noqa: F401

from ._classifier import SBLClassifier
from ._regressor import SBLRegressor

__all__ = ["SBLClassifier", "SBLRegressor"]

publish(globals())
