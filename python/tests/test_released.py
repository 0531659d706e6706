"""The interface of the released versions. Programs rely on it, so these tests only gain lines."""

import pickle
from pathlib import Path

import astr
import numpy as np
import pytest

SHARED = {"class_weight": None, "warm_start": False, "random_state": None, "device": "auto"}


def stored():
    """Return some rows, and estimators pickled by 0.1 with their labels and probabilities."""
    return pickle.loads(Path(__file__).with_name("estimators-0.1.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_pickled_estimators_predict_as_they_did_and_fit_again():
    X, cases = stored()
    for model, y, probabilities in cases:
        np.testing.assert_allclose(model.predict_proba(X), probabilities, rtol=1e-12)
        assert list(model.predict(X)) == list(model.classes_[probabilities.argmax(axis=1)])
        objective = model.objective_
        assert repr(model).startswith(type(model).__name__)
        assert model.set_params(warm_start=True).fit(X, y).objective_ <= objective * (1 + 1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_estimators_keep_their_arguments_and_attributes():
    X, cases = stored()
    for old, y, _ in cases:
        arguments = {name: value for name, value in vars(old).items() if not name.endswith("_")}
        new = type(old)(**arguments).fit(X, y)
        assert SHARED.items() <= type(old)().get_params().items()
        for name, value in vars(old).items():
            assert type(getattr(new, name)) is type(value), name
        assert old.trace_.keys() <= new.trace_.keys()
    assert astr.devices()[0]._fields[:3] == ("id", "name", "software")
