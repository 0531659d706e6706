import datetime
import pickle
from typing import Any

import astr
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 400
NAMES = [
    "plan=basic",
    "plan=pro",
    "plan=(missing)",
    "zone=2",
    "zone=10",
    "spend",
    "spend=(missing)",
]
NAMES += ["since", "active"]


def columns() -> tuple[dict[str, list[Any]], Any, Any]:
    """Return raw columns, the features that they stand for, and labels."""
    random = np.random.default_rng(0)
    plan, zone, day, active = (random.integers(count, size=ROWS) for count in (3, 2, 60, 2))
    spend = np.round(random.normal(size=ROWS), 2)
    gap = random.random(ROWS) < 0.1
    raw = {
        "customer_id": list(range(7, ROWS + 7)),
        "plan": [["basic", "pro", None][at] for at in plan],
        "zone": [["2", "10"][at] for at in zone],
        "spend": [None if lacks else value for lacks, value in zip(gap, spend, strict=True)],
        "since": [datetime.datetime(2024, 1, 1) + datetime.timedelta(int(days)) for days in day],
        "active": [bool(flag) for flag in active],
    }
    filled = np.where(gap, spend[~gap].mean(), spend)
    X = np.column_stack([np.eye(3)[plan], np.eye(2)[zone], filled, gap, 19723 + day, active])
    return raw, X, random.logistic(size=ROWS) + filled + day / 30 - plan > 0


def frame(library: Any, raw: dict[str, list[Any]]) -> Any:
    if library is pd:
        return pd.DataFrame(raw).astype({"zone": "category"})
    return pl.DataFrame(raw).cast({"zone": pl.Categorical})


def fit(X: Any, y: Any, **settings: Any) -> Any:
    return astr.LogisticRegression(tol=1e-13, **settings).fit(X, y)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_gives_the_fit_of_its_features(library: Any) -> None:
    raw, X, y = columns()
    with pytest.warns(UserWarning, match="customer_id.*an id"):
        model = pickle.loads(pickle.dumps(fit(frame(library, raw), y)))
    expected = fit(X, y)
    assert list(model.get_feature_names_out()) == NAMES
    assert (model.n_features_in_, list(model.feature_names_in_)) == (6, list(raw))
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-4)
    shuffled = frame(library, dict(reversed(list(raw.items())[1:])))
    np.testing.assert_allclose(model.predict_proba(shuffled), expected.predict_proba(X), atol=1e-4)
    assert cross_val_score(model, frame(library, raw), y, cv=2).min() > 0.6


@pytest.mark.parametrize("library", [pd, pl])
def test_new_rows_may_have_new_levels_and_gaps(library: Any) -> None:
    raw, X, y = columns()
    model = fit(frame(pd, raw), y)
    new = {"plan": ["team", " PRO"], "zone": [2, 10], "spend": [1.0, 2.0]}
    new |= {"since": ["2024-01-11", None], "active": [True, False]}
    with pytest.warns(UserWarning) as caught:
        scores = model.decision_function(library.DataFrame(new))
    rows = [[0, 0, 0, 1, 0, 1, 0, 19733, 1], [0, 1, 0, 0, 1, 2, 0, X[:, 7].mean(), 0]]
    np.testing.assert_allclose(
        scores, np.array(rows) @ model.coef_[0] + model.intercept_, atol=1e-5
    )
    assert ['"team"' in str(caught[0].message), '"since"' in str(caught[1].message)] == [True] * 2
    with pytest.raises(ValueError, match="column named 'plan'"):
        model.predict(library.DataFrame({"spend": [1.0]}))


def test_without_a_penalty_each_factor_leaves_out_its_first_level() -> None:
    raw, _, y = columns()
    for intercept, absent in [(True, ["plan=basic", "zone=2"]), (False, ["zone=2"])]:
        model = astr.LogisticRegression(C=np.inf, fit_intercept=intercept).fit(frame(pd, raw), y)
        assert list(model.get_feature_names_out()) == [name for name in NAMES if name not in absent]


def test_a_frame_of_numbers_keeps_every_column_and_is_matched_by_name() -> None:
    _, X, y = columns()
    numbers = pd.DataFrame({"id": np.arange(ROWS), "spend": X[:, 5]})
    model = fit(numbers, y, warm_start=True)
    assert list(model.get_feature_names_out()) == ["id", "spend"]
    assert list(fit(X[:, :2], y).get_feature_names_out()) == ["x0", "x1"]
    with pytest.warns(UserWarning, match="1 missing number"):
        score = model.decision_function(pd.DataFrame({"spend": [np.nan], "id": [3]}))
    assert score == pytest.approx(model.coef_[0] @ [3, X[:, 5].mean()] + model.intercept_)
    best = model.objective_
    assert model.fit(numbers[["spend", "id"]], y).trace_["objective"][0] == pytest.approx(best)


@pytest.mark.parametrize(
    "kind", [np.asarray, np.int64, sparse.csr_array, pd.DataFrame, pl.DataFrame]
)
def test_a_large_offset_loses_nothing(kind: Any) -> None:
    random = np.random.default_rng(1)
    X = random.integers(24, size=(ROWS, 2)).astype(float)
    y = X[:, 0] + 4 * random.logistic(size=ROWS) > 12
    expected, stamps = fit(X, y), kind(X + [1_700_000_000, 0])
    model = fit(stamps, y)
    assert model.objective_ == pytest.approx(expected.objective_, 1e-9)
    np.testing.assert_allclose(model.predict_proba(stamps), expected.predict_proba(X), atol=1e-5)


@pytest.mark.parametrize("library", [pd, pl])
def test_faulty_columns_are_named(library: Any) -> None:
    y = np.arange(40) % 2
    for cells, cause in [
        ([[1, 2]] * 40, "'odd' holds nested"),
        ([f"{row}.5" for row in range(39)] + ["1.2O"], 'row 39 .*"1.2O" in column 2 ."odd"'),
        ([1e100] + [None] * 39, "row 0 .*finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit(library.DataFrame({"fine": y * 0.5, "odd": cells}), y)


def test_separable_rows_without_a_penalty_get_advice_that_applies() -> None:
    with pytest.warns(ConvergenceWarning, match="use a finite C") as caught:
        astr.LogisticRegression(C=np.inf).fit([[-1.0], [1.0]], [0, 1])
    assert "lambda" not in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_default_network_learns_xor() -> None:
    X, y = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
    assert astr.MLPClassifier().fit(X, y).score(X, y) == 1
