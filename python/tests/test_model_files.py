"""Models between the command, Python and ONNX Runtime, with the same predictions everywhere."""

import io
import json
import os
import subprocess
from pathlib import Path

import astr
import numpy as np
import onnxruntime
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
COMMAND = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "release/astr")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def run(*arguments, status=0):
    done = subprocess.run([COMMAND, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def table(rows=300):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(rows),
            "size": random.normal(50, 10, rows).round(2),
            "plan": random.choice(["basic", "pro", "team"], rows),
            "since": pd.Timestamp("2024-01-01")
            + pd.to_timedelta(random.integers(0, 90, rows), "D"),
            "years": random.uniform(0.5, 2, rows).round(2),
        }
    )
    score = (frame["size"] - 50) / 10 + (frame.plan == "pro") + random.normal(0, 1, rows)
    frame.loc[::9, "size"] = np.nan
    targets = {
        "two": np.where(score > 0, "yes", "no"),
        "three": np.digitize(score, [0, 1]),
        "count": random.poisson(np.exp(score / 2)),
        "amount": np.exp(score / 2).to_numpy(),
    }
    return frame, targets


def predicted_by_command(model, data):
    """Return the probabilities, or else the predictions."""
    file = json.loads(model.read_text())
    if file["classes"] and file["problem"] != "squared-hinge":
        text = run("predict", model, data, "--probabilities").stdout
        return pd.read_csv(io.StringIO(text)).to_numpy()[:, 1:].astype(float)
    return pd.read_csv(io.StringIO(run("predict", model, data).stdout), header=None)[0].to_numpy()


def predicted(estimator, X, **more):
    return getattr(estimator, "predict_proba", estimator.predict)(X, **more)


FITS = [
    ("two", ""),
    ("two", "--problem softmax"),
    ("two", "--problem nls --offset-column years -c 1"),
    ("three", "--lambda 0"),
    ("three", "--problem squared-hinge"),
    ("three", "--hidden 5 --epochs 2"),
    ("two", "--problem logistic --hidden 5,4 --activation tanh --epochs 2"),
    ("count", "--problem poisson --exposure-column years"),
    ("count", "--problem tweedie --hidden 6,3 --exposure-column years --epochs 2"),
    ("amount", "--problem gamma --na team"),
    ("amount", "--problem tweedie --power 0"),
    ("amount", "--hidden 4 --activation identity --epochs 2"),
]


@pytest.mark.parametrize(("target", "flags"), FITS)
def test_a_model_of_the_command_predicts_the_same_in_python_and_in_onnx(target, flags, tmp_path):
    (frame, targets), data, model = table(), tmp_path / "data.csv", tmp_path / "model.json"
    frame.assign(label=targets[target]).to_csv(data, index=False)
    run("train", data, "--device", "cpu", "-o", model, *flags.split())
    expected, estimator, raw = (
        predicted_by_command(model, data),
        astr.load(model),
        pd.read_csv(data),
    )
    np.testing.assert_allclose(predicted(estimator, raw), expected, rtol=1e-6, atol=1e-9)
    estimator.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == model.read_text()

    assert "days since 1970" in run("export", model, "-o", tmp_path / "model.onnx").stderr
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    columns = json.loads(session.get_modelmeta().custom_metadata_map["columns"])
    inputs = {"features": features_by_hand(raw, columns)}
    if "-column" in flags:
        inputs["offset"] = np.log(raw[["years"]]) if "exposure" in flags else raw[["years"]]
    inputs = {name: np.asarray(values, np.float32) for name, values in inputs.items()}
    names = [output.name for output in session.get_outputs()]
    outputs = dict(zip(names, session.run(None, inputs), strict=True))
    if "hinge" in flags:
        assert names == ["scores"]
        np.testing.assert_array_equal(outputs["scores"].argmax(axis=1), expected)
    else:
        found = outputs["probabilities"] if expected.ndim > 1 else outputs["means"][:, 0]
        np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-4)


def features_by_hand(frame, columns):
    features = []
    for column in columns:
        cells = frame[column["name"]]
        if column["role"] == "date":
            cells = (pd.to_datetime(cells) - pd.Timestamp(0)).dt.days
        if column["role"] == "factor":
            features += [cells == level for level in column["levels"][column.get("baseline", 0) :]]
            features += [~cells.isin(column["levels"])] * column.get("missing", 0)
        elif column["role"] in ("number", "date"):
            features += [cells.fillna(column["mean"])] + [cells.isna()] * column.get("missing", 0)
    return np.column_stack(features)


def test_export_warns_where_single_precision_changes_the_scores(tmp_path):
    data, model, onnx = tmp_path / "data.csv", tmp_path / "model.json", tmp_path / "model.onnx"
    steps = np.arange(100) * 7 % 41
    for start, unit, message in [(0, 1, None), (1.7e9, 1, "warning"), (0, 1e60, "too large")]:
        pd.DataFrame({"at": start + steps, "label": unit * (steps + 0.5)}).to_csv(data, index=False)
        run("train", data, "-o", model, "--problem", "linear")
        text = run("export", model, "-o", onnx, status=int(unit > 1)).stderr
        assert message in text if message else "warning" not in text


ESTIMATORS = [
    ("two", astr.LogisticRegression()),
    ("three", astr.LogisticRegressionCV(Cs=2, cv=2)),
    ("three", astr.LinearSVC()),
    ("two", astr.SigmoidLeastSquares()),
    ("three", astr.MLPClassifier((4, 3), epochs=2)),
    ("amount", astr.MLPRegressor(hidden_layer_sizes=4, epochs=2)),
    ("count", astr.MLPRegressor("poisson", 4, "logistic", epochs=2)),
    ("amount", astr.Lasso(0.01)),
    ("amount", astr.LinearRegression(fit_intercept=False)),
    ("count", astr.PoissonRegressor()),
    ("count", astr.TweedieRegressor(power=1.3)),
]


@pytest.mark.parametrize("kind", ["array", "numbers", "anything"])
@pytest.mark.parametrize(("target", "estimator"), ESTIMATORS)
def test_a_saved_estimator_predicts_the_same_in_the_command(target, estimator, kind, tmp_path):
    (frame, targets), data, model = table(), tmp_path / "data", tmp_path / "model.json"
    if kind == "anything":
        # Python counts it in days and the command in seconds.
        X = frame.assign(wait=pd.to_timedelta(frame.years.to_numpy()[::-1], "h"))
        X.to_parquet(data)
    else:
        X = frame[["size", "years"]].fillna(50)
        X.to_csv(data, index=False, header=kind == "numbers")
        X = X.to_numpy() if kind == "array" else X
    expected = predicted(estimator.fit(X, targets[target]), X)
    estimator.save(model)
    np.testing.assert_allclose(predicted_by_command(model, data), expected, rtol=1e-6, atol=1e-9)
    loaded = astr.load(model)
    np.testing.assert_allclose(predicted(loaded, X), expected, rtol=1e-6, atol=1e-9)
    assert list(getattr(loaded, "classes_", [])) == list(getattr(estimator, "classes_", []))


def test_an_offset_becomes_a_column_and_several_targets_are_refused(tmp_path):
    (frame, targets), data, model = table(), tmp_path / "data.csv", tmp_path / "model.json"
    X, offset = frame[["size", "plan"]], np.log(frame.years)
    estimator = astr.PoissonRegressor().fit(X, targets["count"], offset=offset)
    estimator.save(model)
    X.assign(offset=offset).to_csv(data, index=False)
    expected = estimator.predict(X, offset=offset)
    np.testing.assert_allclose(predicted_by_command(model, data), expected, rtol=1e-6)
    np.testing.assert_allclose(astr.load(model).predict(X, offset=offset), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="one target"):
        astr.Ridge().fit(X, np.column_stack([offset, offset])).save(model)
    with pytest.raises(OSError, match="nothing.json"):
        astr.load(tmp_path / "nothing.json")


@pytest.mark.parametrize("name", ["hinge", "linear", "network", "poisson", "tweedie"])
def test_the_models_of_an_earlier_release_load(name):
    folder = ROOT / "tests/fixtures/v2"
    found = astr.load(folder / f"{name}.json").predict(pd.read_csv(folder / "rows.csv"))
    text = run("predict", folder / f"{name}.json", folder / "rows.csv").stdout
    expected = pd.read_csv(io.StringIO(text), header=None)[0]
    pd.testing.assert_series_equal(pd.Series(found), expected, check_names=False, check_dtype=False)
