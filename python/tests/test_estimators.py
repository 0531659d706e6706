import multiprocessing
import os
import pickle
import signal
import threading
import tracemalloc
from pathlib import Path

import astr
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model
from sklearn.datasets import load_svmlight_file, make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

ESTIMATORS = [astr.LogisticRegression, astr.SigmoidLeastSquares, astr.MLPClassifier]
# A network's minimum depends on the path to it, which differs between weighted and repeated rows.
NETWORK_EXCEPTIONS = dict.fromkeys(
    [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")],
    "a nonconvex fit may end at another local minimum",
)


def problem(classes=2, rows=2000):
    return make_classification(rows, 10, n_informative=6, n_classes=classes, random_state=0)


def objective(model, X, y, weights=None):
    total = len(y) if weights is None else weights.sum()
    loss = log_loss(y, model.predict_proba(X), sample_weight=weights)
    return loss + (model.coef_**2).sum() / (2 * model.C * total)


def tight(**settings):
    return linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12, **settings)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [
        astr.LogisticRegression(),
        astr.SigmoidLeastSquares(tol=1e-18),
        astr.MLPClassifier(10, max_iter=40),
    ],
    expected_failed_checks=lambda e: NETWORK_EXCEPTIONS if type(e) is astr.MLPClassifier else {},
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 5.0}])
def test_weighted_fits_match_scikit_learn(device, classes, class_weight):
    X, y = problem(classes)
    weights = np.random.default_rng(0).exponential(size=len(y)) * (1 + y)
    settings = {"C": 0.1, "class_weight": class_weight}
    ours = astr.LogisticRegression(device=device, **settings).fit(X, y, weights)
    theirs = tight(**settings).fit(X, y, weights)
    if class_weight == "balanced":
        weights = weights * (weights.sum() / classes / np.bincount(y, weights))[y]
    else:
        weights = weights * compute_sample_weight(class_weight, y)
    assert objective(ours, X, y, weights) == pytest.approx(objective(theirs, X, y, weights), 1e-6)
    assert ours.objective_ == pytest.approx(objective(ours, X, y, weights), 1e-6)
    assert (ours.coef_.shape, ours.device_) == (theirs.coef_.shape, device)


@pytest.mark.skipif("ASTR_DATA" not in os.environ, reason="ASTR_DATA is not set")
@pytest.mark.parametrize(
    "name",
    [
        "heart_scale/heart_scale",
        "a9a/a9a",
        "w8a/w8a",
        "ijcnn1/ijcnn1.bz2",
        "higgs/binary.train",
        "skin_nonskin/Skin_NonSkin.txt",
    ],
)
def test_real_sets_match_scikit_learn(name):
    path = Path(os.environ["ASTR_DATA"], name)
    if label := {".train": 1, ".txt": 4}.get(path.suffix):
        table = np.loadtxt(path)
        X, y = np.delete(table, label - 1, axis=1), table[:, label - 1]
    else:
        X, y = load_svmlight_file(path)
    best = objective(tight().fit(X, y), X, y)
    for device in ("cpu", "gpu"):
        ours = astr.LogisticRegression(device=device).fit(X, y)
        assert objective(ours, X, y) == pytest.approx(best, 1e-6)


def test_every_kind_of_input_gives_the_same_model():
    X, y = problem()
    words = np.array(["no", "yes"])[y]
    rows, columns = np.nonzero(X)
    halves = np.tile(X[rows, columns] / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))
    kinds = [np.asfortranarray(X), X.astype(np.float32), pd.DataFrame(X), X.tolist()]
    kinds += [sparse.csc_matrix(X), sparse.csr_array(X), sparse.coo_array(halves)]
    expected = astr.LogisticRegression(tol=1e-14).fit(X, y)
    for kind in kinds:
        model = pickle.loads(pickle.dumps(astr.LogisticRegression(tol=1e-14).fit(kind, words)))
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
        assert list(model.classes_) == ["no", "yes"]


def test_c_ordered_float32_is_not_copied():
    X, y = np.random.default_rng(0).random((20_000, 200), np.float32), np.arange(20_000) % 2
    tracemalloc.start()
    astr.LogisticRegression().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 10


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_pipelines_and_parallel_searches(estimator):
    pipeline = make_pipeline(StandardScaler(), estimator(max_iter=20))
    name = f"{pipeline.steps[1][0]}__C"
    search = GridSearchCV(pipeline, {name: [1e-7, 1.0]}, scoring="neg_log_loss", n_jobs=2, cv=3)
    assert search.fit(*problem(rows=600)).best_params_ == {name: 1.0}


def test_short_runs_warn_and_warm_starts_go_on():
    X, y = problem()
    model = astr.LogisticRegression(max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        stopped_at = model.fit(X, y).objective_
    model.set_params(max_iter=100).fit(X, y)
    assert model.trace_["objective"][0] == pytest.approx(stopped_at, 1e-6)
    assert model.status_ == "converged"
    assert len(pd.DataFrame(model.trace_)) == model.n_iter_[0] + 1


@pytest.mark.parametrize(
    "settings", [{"C": -1}, {"tol": -1}, {"device": "tpu"}, {"max_iter": -1}, {"class_weight": "x"}]
)
def test_bad_settings_are_value_errors(settings):
    with pytest.raises(ValueError):
        astr.LogisticRegression(**settings).fit(*problem())


def test_ctrl_c_stops_a_fit_that_has_released_the_gil():
    endless = astr.MLPClassifier(300, C=float("inf"), tol=1e-300, max_iter=1000)
    X, y = problem(rows=50_000)
    # The timer can only run if the GIL is free.
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    # A background job inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            endless.fit(X, y)
    finally:
        signal.signal(signal.SIGINT, inherited)


def passes(rows):
    return astr.LogisticRegression().fit(*problem(rows=rows)).n_passes_


def test_a_forked_child_can_fit():
    expected = passes(50_000)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(passes, [50_000]).get(timeout=60) == expected


def test_devices():
    assert [device.id for device in astr.devices()][:2] == ["cpu", "gpu:0"]
