"""Logistic regression whose penalty is chosen by cross-validation."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv

from . import _native
from ._classifier import ProbabilisticClassifier
from ._estimators import LogisticRegression, ratio_of_penalty
from ._job import Data, Floats, Problem, Result, Settings, inverse_of_c, mixed, require
from ._linear import SparsifyMixin
from ._rounding import Rounded
from ._search import fit_path, held_out_scores


class LogisticRegressionCV(SparsifyMixin, ProbabilisticClassifier):
    """`LogisticRegression` with `C` and `l1_ratio` chosen by cross-validation, as in scikit-learn.

    Each fold's fits start from one another, and share one copy of the data.
    """

    _loosest_gap: ClassVar[float] = 1e-6

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = "warn",
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str | None = "deprecated",
        scoring: Any = "warn",
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: Any = "warn",
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
    ) -> None:
        self.Cs, self.l1_ratios, self.penalty, self.cv = Cs, l1_ratios, penalty, cv
        self.scoring, self.refit, self.use_legacy_attributes = scoring, refit, use_legacy_attributes
        self._keep(locals())

    def _problem(self, classes: int) -> Problem:
        return Problem("logistic" if classes <= 2 else "softmax", bool(self.fit_intercept))

    def _is_penalised(self) -> bool:
        return True

    def _count_iterations(self, count: int) -> None:
        """The search has set them."""

    def _scorer(self) -> Any:
        return get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the score that `scoring` names; by default, the accuracy."""
        return float(self._scorer()(self, X, y, sample_weight=sample_weight))

    def _solve(self, features: Rounded, data: Data, settings: Settings) -> list[Result]:
        require("penalty", self.penalty, "deprecated", "l1", "l2", "elasticnet")
        is_given = self.l1_ratios is not None and not isinstance(self.l1_ratios, str)
        ratios = list(self.l1_ratios) if is_given else [0.0]
        ratios = list(dict.fromkeys(ratio_of_penalty(self.penalty, ratio) for ratio in ratios))
        is_count = isinstance(self.Cs, Integral)
        self.Cs_ = np.logspace(-4, 4, self.Cs) if is_count else np.asarray(self.Cs, float)
        y = self.classes_[data.labels.astype(int)]
        # Five folds by default, unless no class has so many rows.
        cv = (
            int(np.bincount(data.labels.astype(int)).max().clip(2, 5))
            if self.cv is None
            else self.cv
        )
        folds = []
        for train, test in check_cv(cv, y, classifier=True).split(features.X, y):
            strengths = [inverse_of_c(C, data.total_weight(train)) for C in self.Cs_]
            for ratio in ratios:
                path = [mixed(strength, ratio) for strength in strengths]
                found, iterations = fit_path(data, settings, train, path)
                folds.append((found, iterations, self._measure(features, data, test, found)))
        paths, iterations, scores = (
            np.reshape(part, (-1, len(ratios), *np.shape(part[0])))
            for part in zip(*folds, strict=True)
        )

        # Of equal scores, the first ratio's least C wins.
        by_fold = scores.reshape(len(scores), -1)
        best = by_fold.sum(axis=0, keepdims=True) if self.refit else by_fold
        at = np.unravel_index(best.argmax(axis=1), scores.shape[1:])
        ratio, C = float(np.mean(np.array(ratios)[at[0]])), float(np.mean(self.Cs_[at[1]]))
        self._publish(C, ratio, ratios, paths, iterations, scores)
        results = _native.fit(data, settings, [mixed(inverse_of_c(C, data.total_weight()), ratio)])
        if not self.refit:
            mean = paths[np.arange(len(paths)), *at].mean(axis=0)
            results[0]["layers"] = [(mean[:, :-1], mean[:, -1])]
        return results

    def _measure(self, features: Rounded, data: Data, rows: Any, path: Floats) -> list[float]:
        """Return each step's score. A scorer sees a model that passes its scores through."""
        model, units = LogisticRegression(), path.shape[1]
        model.classes_, model.coef_, model.intercept_ = (
            self.classes_,
            np.eye(units),
            np.zeros(units),
        )
        y = self.classes_[data.labels[rows].astype(int)]
        weights = {} if self._own_weights is None else {"sample_weight": self._own_weights[rows]}
        each_step = held_out_scores(features, data, rows, path).swapaxes(0, 1)
        return [self._scorer()(model, scores, y, **weights) for scores in each_step]

    def _weights(self, classes: Any, labels: Any, own: Any) -> Any:
        self._own_weights = own
        return super()._weights(classes, labels, own)

    def _publish(
        self, C: float, ratio: float, ratios: list[float], paths: Any, iterations: Any, scores: Any
    ) -> None:
        """Set the attributes of the search. The arrays run by fold, by ratio and by C."""
        paths = paths if self.fit_intercept else paths[..., :-1]
        self.l1_ratios_: Any = np.array(ratios)
        if not self.use_legacy_attributes:
            self.C_: Any = C
            self.l1_ratio_: Any = ratio
            self.coefs_paths_, self.n_iter_, self.scores_ = paths, iterations, scores
            return
        is_given = self.l1_ratios is not None and not isinstance(self.l1_ratios, str)
        paths, iterations, scores = (
            part.swapaxes(1, 2) if is_given else part[:, 0] for part in (paths, iterations, scores)
        )
        classes = self.classes_[-paths.shape[-2] :]
        self.C_ = np.full(len(classes), C)
        self.l1_ratio_ = np.full(len(classes), ratio if is_given else None)
        self.l1_ratios_ = self.l1_ratios_ if is_given else np.array([None])
        self.coefs_paths_ = {name: paths[..., at, :] for at, name in enumerate(classes)}
        self.n_iter_, self.scores_ = iterations[None], dict.fromkeys(classes, scores)
