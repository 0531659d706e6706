"""The interface of the released versions. Programs rely on it, so these tests only gain lines."""

import inspect
import lzma
import pickle
from pathlib import Path

import astr
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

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


def stored_later():
    """Return what commit 333ea77 pickled: inputs, signatures, and fits with their predictions."""
    path = Path(__file__).with_name("estimators-333ea77.pickle.xz")
    return pickle.loads(lzma.decompress(path.read_bytes()))


def later_fits():
    stored = stored_later()
    for model, kind, y, offset, outputs in stored["cases"]:
        X = stored["inputs"][kind]
        yield model, kind, X if kind == "array" else pd.DataFrame(X), y, offset, outputs


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_pickled_estimator_predicts_as_it_did():
    for model, kind, X, _, offset, outputs in later_fits():
        # That version rounded an encoded frame to float32 before it predicted.
        error = 1e-6 if kind == "table" else 1e-12
        for method, expected in outputs.items():
            found = getattr(model, method)(X, offset=offset)
            if expected.dtype.kind == "f":
                np.testing.assert_allclose(found, expected, error, error, strict=True)
            else:
                np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_every_estimator_fits_again_with_the_same_attributes():
    for old, _, X, y, offset, _ in later_fits():
        new = clone(old).fit(X, y, offset=offset)
        for name, value in vars(old).items():
            if not name.startswith("_"):
                assert type(getattr(new, name)) is type(value), name
                assert getattr(getattr(new, name), "shape", ()) == getattr(value, "shape", ()), name
        assert list(new.get_feature_names_out()) == list(old.get_feature_names_out())
        assert old.trace_.keys() <= new.trace_.keys()
        if old.status_ == "converged":
            assert new.objective_ == pytest.approx(old.objective_, 1e-5)
        assert old.fit(X, y, offset=offset).objective_ == new.objective_


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arguments_keep_their_names_order_and_defaults():
    for name, methods in stored_later()["signatures"].items():
        for method, old in methods.items():
            parameters = inspect.signature(getattr(getattr(astr, name), method)).parameters
            # That default overfitted, which is a wrong result. False is still taken, and honoured.
            old = [(*one[:2], "auto") if one[0] == "early_stopping" else one for one in old]
            new = [(one.name, one.kind, one.default) for one in parameters.values()]
            assert [one for one in new if one in old] == old, (name, method)
            positional = [one for one in old if one[1] < inspect.Parameter.KEYWORD_ONLY]
            assert new[: len(positional)] == positional, (name, method)
