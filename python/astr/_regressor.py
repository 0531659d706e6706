"""What the regressors share."""

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ._base import Estimator
from ._job import Data, Floats, Problem, Result, Settings, Strengths, Task, per_row, solve_each


class Regressor(RegressorMixin, Estimator):
    # Whether y may have several columns, each of which is fitted apart.
    _takes_columns: ClassVar[bool] = False

    def _problem(self) -> Problem:
        raise NotImplementedError

    def _stored_problem(self) -> Problem:
        return self._problem()

    def _strengths_of(self, output: int, outputs: int, total_weight: float) -> Strengths:
        return self._strengths(total_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_columns
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the model to the numbers as given. In C order and float32, X is not copied.

        A pandas or polars frame may have text, categories, dates and gaps. `offset` is added to the
        score of each row; for an exposure, give its logarithm.
        """
        start, given = self._warm_start(), (X, y, sample_weight, offset)
        X, y = self._check_training_data(X, y, self._takes_columns)
        targets = np.require(y.T, np.float64, ["C", "A"])
        weights = per_row("sample_weight", sample_weight, len(y))
        job = self._prepare(X, (targets, 0), self._problem(), (weights, weights), offset, start)
        results = self._solve(*job)
        self._y_has_columns = targets.ndim > 1
        self.n_iter_: Any = max(1, *(result["iterations"] for result in results))
        self._remember(given, results)
        self._record(results)
        return self

    def _solve(self, data: Data, settings: Settings) -> list[Result]:
        columns, total, tasks = np.atleast_2d(data.labels), data.total_weight(), []
        for at, column in enumerate(columns):
            start = settings.start
            if start is not None and len(columns) > 1:
                start = [(w[at:][:1], b[at:][:1]) for w, b in start]
            path = [self._strengths_of(at, len(columns), total)]
            tasks.append(Task(path, data._replace(labels=column), start=start))
        return solve_each(data, settings, tasks)

    def predict(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the mean of the target for each row."""
        scores, offsets = self._predict_scores(X, offset)
        if offsets is not None:
            scores += offsets[:, None]
        has_columns = scores.shape[1] > 1 or np.ndim(getattr(self, "coef_", 0)) > 1
        return scores if has_columns else scores[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Return R^2, the share of the variance of the target that the model explains."""
        return float(r2_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))
