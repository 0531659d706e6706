"""`converged` speaks of the numbers that were given, and of the weights that come back."""

import os
import tracemalloc

import astr
import numpy as np
import pandas as pd
import polars as pl
import pytest
import references
from references import Smooth, Squares
from scipy import sparse

# The default tolerance, with room for the rounding of the test itself.
GAP = 1.01e-6
# With 3 or 4 columns, a fit counts as small up to between 12,500 and 13,850 rows.
SIZES = [300, 12_000, 14_000, 25_000]
CASES = int(os.environ.get("ASTR_PYTHON_CASES", 120))


# Each returns columns, a signal in them, and the decimal places that write them in full.
def total(random, rows):
    net, tax = random.uniform(10, 1000, rows), random.uniform(1, 200, rows)
    return [net, tax], net - 3 * tax, 2


def celsius(random, rows):
    degrees = random.normal(15, 8, rows)
    return [degrees], degrees, 1


def stamps(random, rows):
    start, seconds = random.uniform(1.6e9, 1.7e9, rows), random.uniform(1, 20, rows)
    return [start, start + seconds], seconds, 3


def years(random, rows):
    year = random.integers(1990, 2025, rows).astype(float)
    return [year, year**2, year**3], (year - 2007) ** 3 - 150 * (year - 2007), 0


def twins(random, rows):
    first, difference = random.normal(size=(2, rows))
    return [first, first + 10.0 ** -random.integers(4, 8) * difference], first + difference, 10


DERIVED = {total: lambda net, tax: net + tax, celsius: lambda degrees: 1.8 * degrees + 32}


def draw(family, random, rows, numbers):
    """Return X, a signal of unit variance, and the number of columns that are independent."""
    columns, signal, places = family(random, rows)
    other = random.normal(size=rows)
    if numbers != "f64":
        columns, other = np.round(columns, places), other.round(places + 1)
    derived = [DERIVED[family](*columns)] if family in DERIVED else []
    X = np.column_stack([other, *columns, *derived])
    if numbers != "f64":
        X = X.round(places + 1) if numbers == "decimal" else np.rint(X * 10 ** (places + 1))
    return X, 0.8 * (signal - signal.mean()) / signal.std() + 0.3 * other, 1 + len(columns)


def named(X):
    return {f"x{at}": column for at, column in enumerate(X.T)}


def with_text(X):
    """Numbers that are spelled out go through the encoder."""
    return pd.DataFrame(named(X) | {"x0": list(map(repr, X[:, 0].tolist()))})


FORMS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "sparse": sparse.csr_array,
    "int64": lambda X: X.astype(np.int64),
    "pandas": lambda X: pd.DataFrame(named(X)),
    "polars": lambda X: pl.DataFrame(named(X)),
    "encoded": with_text,
}


def pick(random, choices):
    return list(choices)[random.integers(len(choices))]


def task(random, signal):
    """Return an estimator, its targets, and what makes its objective from the features."""
    rows, alpha = len(signal), 10.0 ** random.integers(-7, -1)
    y, C = signal + random.normal(0, 0.5, rows), 1 / (2 * alpha * rows)
    counts, amounts = random.poisson(np.exp(signal)), random.gamma(3, np.exp(signal))
    labels = 1 * (signal + random.logistic(size=rows) > 0)
    tasks = [
        (astr.LinearRegression(), y, None, ()),
        (astr.Ridge(2 * alpha * rows), y, None, (alpha,)),
        (astr.Lasso(alpha), y, None, (0, alpha)),
        (astr.ElasticNet(4 * alpha), y, None, (alpha, 2 * alpha)),
        (astr.LogisticRegression(C=np.inf), labels, references.logistic, ()),
        (astr.LogisticRegression(C=C), labels, references.logistic, (alpha,)),
        (astr.PoissonRegressor(alpha=0), counts, references.poisson, ()),
        (astr.PoissonRegressor(alpha=2 * alpha), counts, references.poisson, (alpha,)),
        (astr.GammaRegressor(alpha=0), amounts, references.gamma, ()),
        (astr.LinearSVC(C=C), labels, references.squared_hinge, (alpha, alpha)),
    ]
    model, y, loss, penalty = pick(random, tasks)
    return model, y, lambda X: Smooth(loss, X, y, *penalty) if loss else Squares(X, y, *penalty)


def assert_optimal(model, objective, minimum):
    found = objective.value(np.append(model.intercept_, model.coef_))
    assert model.status_ == "converged"
    assert found == pytest.approx(minimum, GAP)
    assert model.objective_ == pytest.approx(found, GAP)


@pytest.mark.parametrize("seed", range(CASES))
def test_hard_columns_reach_the_minimum_of_the_numbers_as_given(seed):
    random = np.random.default_rng(seed)
    family, form = pick(random, [total, celsius, stamps, years, twins]), pick(random, FORMS)
    numbers = "whole" if form == "int64" else pick(random, ["f64", "decimal"])
    X, signal, rank = draw(family, random, pick(random, SIZES), numbers)
    model, y, objective = task(random, signal)
    print(family.__name__, form, numbers, X.shape, model)
    model.fit(FORMS[form](X), y)
    # A column that only rounding sets apart from the others counts as dependent on them.
    minimum = objective(X if model._is_penalised() else X[:, :rank]).minimum()
    assert_optimal(model, objective(X), minimum)


@pytest.mark.filterwarnings("ignore:.*ended on the CPU")
@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("rows", [5000, 50_000])
def test_ridge_finds_the_seconds_between_two_unix_times(rows, device):
    random = np.random.default_rng(0)
    columns, seconds, _ = stamps(random, rows)
    X, y = np.column_stack(columns), seconds + random.normal(0, 1.9, rows)
    model, objective = astr.Ridge(device=device).fit(X, y), Squares(X, y, 0.5 / rows)
    assert_optimal(model, objective, objective.minimum())
    assert model.score(X, y) > 0.88


@pytest.mark.parametrize("rows", [13_000, 13_850, 13_851, 14_000, 100_000])
def test_a_cubic_in_the_year_is_fitted_as_well_at_any_size(rows):
    random = np.random.default_rng(0)
    columns, signal, _ = years(random, rows)
    X, y = np.column_stack(columns), signal + random.normal(0, 20, rows)
    objective = Squares(X, y)
    assert_optimal(astr.LinearRegression().fit(X, y), objective, objective.minimum())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [300, 20_000])
@pytest.mark.parametrize(("family", "null"), [(total, [0, 1, 1, -1]), (celsius, [0, 1.8, -1])])
def test_dependent_columns_get_the_weights_of_least_norm(family, null, rows, form):
    random, null = np.random.default_rng(0), np.array(null)
    X, signal, rank = draw(family, random, rows, "whole" if form == "int64" else "decimal")
    y = signal + random.normal(0, 0.5, rows)
    weights = np.append(Squares(X[:, :rank], y).minimiser()[1:].astype(float), 0)
    expected = weights - null * (null @ weights) / (null @ null)
    found = astr.LinearRegression(tol=1e-12).fit(FORMS[form](X), y).coef_
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("rows", [300, 20_000])
@pytest.mark.parametrize("form", ["array", "pandas", "polars", "encoded"])
def test_float32_columns_are_dependent_to_within_their_own_rounding(form, rows):
    random = np.random.default_rng(0)
    X, signal, _ = draw(total, random, rows, "f64")
    singles = dict.fromkeys(["x1", "x2", "x3"], np.float32)
    given = X.astype(np.float32) if form == "array" else FORMS[form](X)
    if form != "array":
        is_polars = form == "polars"
        given = (
            given.cast(dict.fromkeys(singles, pl.Float32)) if is_polars else given.astype(singles)
        )
    found = astr.LinearRegression().fit(given, signal + random.normal(0, 0.5, rows)).coef_
    assert found[1] + found[2] == pytest.approx(found[3], abs=1e-6)


def test_whole_numbers_that_differ_by_one_in_millions_are_not_dependent():
    random = np.random.default_rng(0)
    first, difference = random.integers(16_000_000, size=20_000), random.integers(2, size=20_000)
    X, y = np.column_stack([first, first + difference]), difference + random.normal(0, 0.1, 20_000)
    objective = Squares(X, y)
    assert_optimal(astr.LinearRegression().fit(X, y), objective, objective.minimum())


def test_a_summary_has_six_digits_on_a_raw_polynomial_of_degree_ten():
    """The design is like that of NIST's Filip problem."""
    random = np.random.default_rng(0)
    x = random.uniform(-8.8, -3.1, 82).round(9)
    X, y = x[:, None] ** np.arange(1, 11), 0.85 + np.tanh(2 * x + 12) / 15
    y = (y + random.normal(0, 0.003, len(x))).round(4)
    table, objective = astr.LinearRegression().fit(X, y).summary(), Squares(X, y)
    inverse = references.solved(objective.hessian, references.exact(np.eye(11)))
    variances = inverse.diagonal().astype(float) * 2 * objective.minimum() / (len(x) - 11)
    np.testing.assert_allclose(table["estimate"], objective.minimiser().astype(float), rtol=1e-6)
    np.testing.assert_allclose(table["standard_error"], np.sqrt(variances), rtol=1e-6)


def test_weights_are_not_rounded():
    weights = 1 + np.array([1e-9, -1e-9])
    model = astr.LinearRegression(fit_intercept=False).fit([[1.0], [1.0]], [1.0, -1.0], weights)
    assert model.coef_[0] == pytest.approx(1e-9, rel=1e-4)


@pytest.mark.parametrize("order", ["C", "F"])
def test_float64_is_copied_only_to_round_it(order):
    X = np.asarray(np.random.default_rng(0).random((20_000, 100)), order=order)
    tracemalloc.start()
    astr.LogisticRegression().fit(X, np.arange(len(X)) % 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * X.nbytes


def durations(rows=20_000):
    random = np.random.default_rng(0)
    columns, seconds, _ = stamps(random, rows)
    return np.column_stack(columns), seconds + random.normal(0, 2, rows)


def test_a_search_scores_and_fits_the_numbers_as_given():
    X, y = durations()
    model = astr.LassoCV(alphas=[1e-3, 100], cv=2).fit(X, y)
    assert model.alpha_ == 1e-3
    np.testing.assert_allclose(model.mse_path_[1], 4, rtol=0.05)
    objective = Squares(X, y, 0, 1e-3)
    assert_optimal(model, objective, objective.minimum())


@pytest.mark.parametrize("model", [astr.Ridge(), astr.LassoCV(alphas=[1e-3], cv=2)], ids=repr)
def test_leaving_the_gpu_and_rounding_by_name_are_told(model):
    with pytest.warns(RuntimeWarning, match="ended on the CPU"):
        assert model.set_params(device="gpu").fit(*durations()).status_ == "converged"
    with pytest.warns(Warning, match='storage="auto"') as caught:
        assert model.set_params(storage="f32", max_iter=30).fit(*durations()).device_ == "gpu"
    assert not any("--" in str(warning.message) for warning in caught)
