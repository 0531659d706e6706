"""scikit-learn estimators fitted by ASTR (Mohr and Stein, 2019), on any GPU or CPU."""

import os
import sys
from typing import NamedTuple

from . import _native
from ._estimators import LogisticRegression, SigmoidLeastSquares
from ._glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from ._least_squares import ElasticNet, Lasso, LinearRegression, Ridge
from ._least_squares_cv import ElasticNetCV, LassoCV
from ._linear import Summary
from ._loading import load
from ._logistic_cv import LogisticRegressionCV
from ._native import __version__
from ._networks import MLPClassifier, MLPRegressor
from ._svm import LinearSVC

__all__ = [
    "Device",
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MLPClassifier",
    "MLPRegressor",
    "PoissonRegressor",
    "Ridge",
    "SigmoidLeastSquares",
    "Summary",
    "TweedieRegressor",
    "__version__",
    "devices",
    "load",
]

# Without a desktop, Mesa's layer that orders the GPUs prints an error as it looks for one. Unless a
# GPU is chosen through that layer, it has nothing to do, so it is turned off.
if sys.platform == "linux" and os.environ.keys().isdisjoint(
    ["XDG_RUNTIME_DIR", "MESA_VK_DEVICE_SELECT", "DRI_PRIME"]
):
    os.environ.setdefault("NODEVICE_SELECT", "1")


class Device(NamedTuple):
    """A device. `id` is what an estimator's `device` takes; a `software` GPU is emulated."""

    id: str
    name: str
    software: bool


def devices() -> list[Device]:
    """Return the CPU and each GPU of this machine."""
    return [Device(*device) for device in _native.devices()]
