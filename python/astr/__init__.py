"""scikit-learn estimators fitted by ASTR (Mohr and Stein, 2019), on any GPU or CPU."""

from typing import NamedTuple

from . import _native
from ._estimators import LogisticRegression, MLPClassifier, SigmoidLeastSquares
from ._native import __version__

__all__ = [
    "Device",
    "LogisticRegression",
    "MLPClassifier",
    "SigmoidLeastSquares",
    "__version__",
    "devices",
]


class Device(NamedTuple):
    """A device. `id` is what an estimator's `device` takes; a `software` GPU is emulated."""

    id: str
    name: str
    software: bool


def devices() -> list[Device]:
    """Return the CPU and each GPU of this machine."""
    return [Device(*device) for device in _native.devices()]
