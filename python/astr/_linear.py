"""What the linear models share: their coefficients, and the table of them."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import column_or_1d
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._job import Layers, Result
from ._warnings import warn

COLUMNS = ["estimate", "standard_error", "statistic", "p_value", "low", "high"]
STATISTICS = ["deviance", "null_deviance", "degrees_of_freedom", "dispersion", "aic"]


class Summary(dict[str, Any]):
    """The columns of a table of coefficients. `pandas.DataFrame` takes it, and `print` shows it.

    They are `name`, `estimate`, `standard_error`, `statistic`, `p_value`, and the ends of the 95%
    interval, `low` and `high`. What the data do not determine is NaN.

    For an unpenalised fit, the attribute `statistics` has `deviance`, `null_deviance`,
    `degrees_of_freedom`, `dispersion` and `aic`, as R gives them. Any that is not defined is None.
    """

    statistics: dict[str, Any] | None = None

    def __repr__(self) -> str:
        width = max(map(len, self["name"]))
        lines = [" " * width + "".join(f"{column:>15}" for column in COLUMNS)]
        for at, name in enumerate(self["name"]):
            lines.append(f"{name:<{width}}" + "".join(f"{self[c][at]:15.6g}" for c in COLUMNS))
        figures = {key: own for key, own in (self.statistics or {}).items() if own is not None}
        if figures:
            lines += ["", ", ".join(f"{key} {own:.7g}" for key, own in figures.items())]
        return "\n".join(lines)


class LinearMixin(Estimator):
    coef_: Any
    intercept_: Any
    fit_intercept: bool

    def _get_layers(self) -> Layers:
        weights = self.coef_.toarray() if sparse.issparse(self.coef_) else self.coef_
        weights = np.atleast_2d(np.asarray(weights, np.float64))
        return [(weights, np.zeros(len(weights)) + self.intercept_)]

    def _set_layers(self, layers: Layers) -> None:
        self.coef_, self.intercept_ = layers[0]


class SparsifyMixin(LinearMixin):
    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix, which is smaller under L1."""
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self, "coef_")
        self.coef_ = self._get_layers()[0][0]
        return self


class SummaryMixin(LinearMixin):
    # The arguments of an unpenalised `fit`, uncopied. They are not pickled.
    _given: tuple[Any, Any, Any, Any] | None = None

    def _remember(self, given: tuple[Any, Any, Any, Any], results: list[Result]) -> None:
        self._given = None if self._is_penalised() or self._had_bounds else given
        if self._wants_table:
            self._table = results[0]["coefficients"], results[0]["statistics"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_given"}

    def summary(
        self,
        X: Any = None,
        y: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        robust: bool = False,
        cluster: Any = None,
    ) -> Summary:
        """Return the table of coefficients that R's `glm` gives, fitted to the limit of rounding.

        It needs the training data again only if the estimator has been pickled or copied. A
        penalised or bounded fit has estimates alone.

        `robust=True` gives sandwich standard errors (HC0). `cluster` has a label for each row, and
        gives errors that allow for dependence among the rows that share one.
        """
        check_is_fitted(self, "coef_")
        ((weights, biases),) = self._get_layers()
        classes, statistics = getattr(self, "classes_", None), None
        if classes is None and len(weights) > 1:
            raise ValueError("summary() takes a fit to one target")
        if self._file is not None:
            raise ValueError(
                "a model from a file does not know its penalty; fit it to get a summary"
            )
        if self._is_penalised() or self._had_bounds:
            cause = "a penalty" if self._is_penalised() else "a bound"
            message = f"there are no standard errors: {cause} biases the estimates"
            warn(f"{message}; fit without one to get them")
            parameters, first = np.column_stack([biases, weights]), int(not self.fit_intercept)
            rows = [
                (unit, column - 1, [parameters[unit, column]] + 5 * [np.nan])
                for unit in range(len(parameters))
                for column in range(first, parameters.shape[1])
            ]
        else:
            given = self._given if X is None else (X, y, sample_weight, offset)
            rows, statistics = self._fit_table(given, (bool(robust), numbered(cluster)))
        features = [*self.get_feature_names_out(), "(intercept)"]
        units = [""] if classes is None or len(weights) == 1 else [f"{name}:" for name in classes]
        names = [units[unit] + features[column] for unit, column, _ in rows]
        numbers = np.array([cells for _, _, cells in rows]).T
        table = Summary(name=np.array(names, object), **dict(zip(COLUMNS, numbers, strict=True)))
        table.statistics = statistics and dict(zip(STATISTICS, statistics, strict=True))
        return table

    def _fit_table(
        self, given: tuple[Any, Any, Any, Any] | None, sandwich: tuple[bool, Any]
    ) -> tuple[list[tuple[int, int, Any]], Any]:
        """Return the rows and the statistics. A row has its unit, feature (or -1) and numbers."""
        if given is None:
            raise ValueError("a pickled estimator holds no data; pass those of fit to summary()")
        twin = clone(self)
        twin._wants_table, twin._sandwich = True, sandwich
        twin.fit(*given[:3], offset=given[3])
        first = twin.trace_["objective"][0]
        is_same = np.isclose(twin.objective_, self.objective_, max(1e-3, self.tol), 1e-9 * first)
        if self.status_ == "converged" and not is_same:
            raise ValueError("these are not the data that the model was fitted to")
        rows = []
        for name, cells in twin._table[0]:
            unit, _, feature = name.rpartition(":")
            rows.append((int(unit or 0), int(feature) - 1 if feature.isdigit() else -1, cells))
        return rows, twin._table[1]


def numbered(labels: Any) -> Any:
    """Return a number for each row that is the same for the same label, or None for None."""
    if labels is None:
        return None
    labels, seen = column_or_1d(labels).tolist(), dict[Any, int]()
    if any(label is None or str(label) in ("nan", "<NA>", "NaT") for label in set(labels)):
        raise ValueError("cluster has a missing label")
    return np.array([seen.setdefault(label, len(seen)) for label in labels], np.uint32)
