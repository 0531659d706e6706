"""Compares the networks' defaults with scikit-learn's, in test loss and in time.

`ASTR_DATA=FOLDER benches/peers/run network_defaults [NAME...]` prints a Markdown table. Both get
standardised features and targets, which only scikit-learn needs. Each seed has its own split.
"""

import sys
import time
import warnings
from typing import Any

import astr
import numpy as np
from network_sets import PUT_ASIDE, TUNING, Table
from sklearn import neural_network
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

SEEDS = range(3)


def measure(package: Any, table: Table, seed: int) -> tuple[float, float]:
    """Return the test loss, and the seconds of the fit."""
    strata = table.y if table.has_classes else None
    X, U, y, v = train_test_split(*table[:2], test_size=0.3, random_state=seed, stratify=strata)
    scaler = StandardScaler().fit(X)
    X, U = scaler.transform(X), scaler.transform(U)
    if not table.has_classes:
        y, v = (y - y.mean()) / y.std(), (v - y.mean()) / y.std()
    kind = package.MLPClassifier if table.has_classes else package.MLPRegressor
    started = time.perf_counter()
    model = kind(random_state=seed).fit(X, y)
    seconds = time.perf_counter() - started
    if table.has_classes:
        return log_loss(v, model.predict_proba(U), labels=model.classes_), seconds
    return mean_squared_error(v, model.predict(U)), seconds


def main() -> None:
    header = ["table", "rows", "y", "test loss", "scikit-learn's", "ratio", "times faster"]
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for name in sys.argv[1:] or TUNING | PUT_ASIDE:
        table = (TUNING | PUT_ASIDE)[name]()
        ours, theirs = (
            np.mean([measure(package, table, seed) for seed in SEEDS], axis=0)
            for package in (astr, neural_network)
        )
        kind = f"{len(np.unique(table.y))} classes" if table.has_classes else "numbers"
        cells = [name + "*" * (name in PUT_ASIDE), f"{len(table.y):,}", kind]
        cells += [f"{ours[0]:.4f}", f"{theirs[0]:.4f}", f"{ours[0] / theirs[0]:.3f}"]
        print("|", " | ".join([*cells, f"{theirs[1] / ours[1]:.1f}"]), "|", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
