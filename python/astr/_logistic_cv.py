"""Logistic regression whose penalty is chosen by cross-validation."""

import copy
import inspect
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from ._classifier import ProbabilisticClassifier
from ._estimators import SOLVERS, LogisticRegression, ratio_of_penalty
from ._job import Data, Floats, Problem, Result, Settings, inverse_of_c, mixed, require, solve
from ._linear import SparsifyMixin
from ._routing import RoutingMixin, refuse_unrouted
from ._search import Fold, fit_paths, held_out_scores
from ._warnings import warn


class LogisticRegressionCV(RoutingMixin, SparsifyMixin, ProbabilisticClassifier):
    """`LogisticRegression` with `C` and `l1_ratio` chosen by cross-validation, as in scikit-learn.

    Each fold's fits start from one another, and share one copy of the data.
    """

    _loosest_gap: ClassVar[float] = 1e-6
    _solvers: ClassVar[tuple[str, ...]] = SOLVERS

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
        positive: bool = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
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

    def _scorer(self, y: Any) -> Any:
        """Return the scorer, told of the classes where it could not infer them from `y`."""
        scorer = get_scorer("accuracy" if self.scoring in (None, "warn") else self.scoring)
        if not hasattr(scorer, "_score_func"):
            return scorer
        known = {} if np.isin(self.classes_, y).all() else {"labels": self.classes_}
        if len(self.classes_) == 2 and 1 not in self.classes_.tolist():
            known["pos_label"] = self.classes_[1]
        taken = known.keys() & inspect.signature(scorer._score_func).parameters
        scorer = copy.copy(scorer)
        scorer._kwargs = {name: known[name] for name in taken} | scorer._kwargs
        return scorer

    def _relay(self, units: int) -> LogisticRegression:
        """Return a model for a scorer, which takes scores in place of X and passes them through."""
        model = LogisticRegression()
        model.classes_, model.coef_, model.intercept_ = self.classes_, np.eye(units), 0.0
        return model

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, **params: Any
    ) -> float:
        """Return the score that `scoring` names; by default, the accuracy."""
        refuse_unrouted(params, "score")
        check_is_fitted(self)
        model: ProbabilisticClassifier = self
        if offset is not None:
            model, X = self._relay(1), self.decision_function(X, offset=offset)[:, None]
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        return float(self._scorer(y)(model, X, y, **weights))

    def _solve(self, data: Data, settings: Settings) -> list[Result]:
        require("penalty", self.penalty, "deprecated", "l1", "l2", "elasticnet")
        is_given = self.l1_ratios is not None and not isinstance(self.l1_ratios, str)
        ratios: list[Any] = list(self.l1_ratios) if is_given else [None]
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
        splits = list(check_cv(cv, y, classifier=True).split(data.features.X, y, **self._routed))
        paths, iterations, scores = self._search(data, settings, splits, ratios)

        voters = scored_folds(scores)
        # Of equal scores, the first ratio's least C wins.
        by_fold = np.where(np.isnan(scores), -np.inf, scores)[voters].reshape(len(voters), -1)
        best = by_fold.sum(axis=0, keepdims=True) if self.refit else by_fold
        at = np.unravel_index(best.argmax(axis=1), scores.shape[1:])
        ratio, C = float(np.mean(np.array(ratios)[at[0]])), float(np.mean(self.Cs_[at[1]]))
        self._publish(C, ratio, ratios, paths, iterations, scores)
        if ratio > 0:
            # A fold has found most of the columns that are in use.
            first = paths[voters[0], at[0][0], at[1][0]]
            settings = settings._replace(start=[(first[:, :-1].tolist(), first[:, -1].tolist())])
        results = solve(data, settings, mixed(inverse_of_c(C, data.total_weight()), ratio))
        if not self.refit:
            mean = paths[voters, *at].mean(axis=0)
            # Rounding can carry a mean past a bound that every fold keeps.
            weights = mean[:, :-1].clip(*settings.limits(data.features.X.shape[1])[1:])
            # Nothing bounds the gap of such a mean.
            results[0] |= {"layers": [(weights, mean[:, -1])], "gap_kind": None}
        return results

    def _search(
        self, data: Data, settings: Settings, splits: list[Any], ratios: list[float]
    ) -> tuple[Any, Any, Any]:
        """Return the parameters, the iterations and the scores, by fold, by ratio and by C."""
        # One class has no best model, whatever C is.
        fitted = [at for at, (train, _) in enumerate(splits) if data.has_weight(train).sum() >= 2]
        shape = len(splits), len(ratios), len(self.Cs_)
        layer = data.classes if data.classes > 2 else 1, data.features.X.shape[1] + 1
        paths, iterations, scores = (
            np.zeros(shape + layer),
            np.zeros(shape, int),
            np.full(shape, np.nan),
        )
        folds = []
        for train, _ in (splits[at] for at in fitted):
            total = data.total_weight(train)
            strengths = [inverse_of_c(C, total) for C in self.Cs_]
            folds += [Fold([mixed(one, ratio) for one in strengths], train) for ratio in ratios]
        if folds:
            found = fit_paths(data, settings, folds)
            self._warn_of("a fold", found.results)
            iterations[fitted] = found.iterations.reshape(-1, *shape[1:])
            # A wide search is too large to copy without need.
            if len(fitted) == len(splits):
                paths = found.parameters.reshape(paths.shape)
            else:
                paths[fitted] = found.parameters.reshape(-1, *paths.shape[1:])
        for at in fitted:
            scores[at] = [self._measure(data, splits[at][1], path) for path in paths[at]]
        return paths, iterations, scores

    def _measure(self, data: Data, rows: Any, path: Floats) -> list[float]:
        """Return each step's score."""
        y = self.classes_[data.labels[rows].astype(int)]
        weights = {} if self._own_weights is None else {"sample_weight": self._own_weights[rows]}
        each_step = held_out_scores(data, rows, path).swapaxes(0, 1)
        if self.scoring in (None, "warn", "accuracy") and not weights:
            # A scorer's checks would take longer than the fits.
            chosen = each_step[..., 0] > 0 if path.shape[1] == 1 else each_step.argmax(axis=-1)
            return list(np.mean(chosen == data.labels[rows], axis=1))
        model, scorer = self._relay(path.shape[1]), self._scorer(y)
        return [scorer(model, scores, y, **weights) for scores in each_step]

    def _weights(self, classes: Any, labels: Any, own: Any) -> Any:
        # With metadata routing, a scorer may ask to go without the weights.
        request = get_routing_for_object(self.scoring).score.requests.get("sample_weight")
        self._own_weights = None if request is False else own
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


def scored_folds(scores: Floats) -> Any:
    """Return the folds that choose. Some scores, such as the AUC, need every class in a fold."""
    folds = np.flatnonzero(np.isfinite(scores).any(axis=(1, 2)))
    if len(folds) == 0:
        warn("no fold has a score, so the first C is taken; use fewer folds, or another scoring")
    elif len(folds) < len(scores):
        warn(f"only {len(folds)} of {len(scores)} folds have a score, and they choose C")
    return folds if len(folds) else np.arange(len(scores))
