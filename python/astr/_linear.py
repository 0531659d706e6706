"""What the linear models share: their coefficients, and the table of them."""

from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from ._base import Estimator
from ._job import Layers, Result
from ._warnings import warn

COLUMNS = ["estimate", "standard_error", "statistic", "p_value", "low", "high"]


class Summary(dict[str, Any]):
    """The columns of a table of coefficients. `pandas.DataFrame` takes it, and `print` shows it.

    They are `name`, `estimate`, `standard_error`, `statistic`, `p_value`, and the ends of the 95%
    interval, `low` and `high`. What the data do not determine is NaN.
    """

    def __repr__(self) -> str:
        width = max(map(len, self["name"]))
        lines = [" " * width + "".join(f"{column:>15}" for column in COLUMNS)]
        for at, name in enumerate(self["name"]):
            lines.append(f"{name:<{width}}" + "".join(f"{self[c][at]:15.6g}" for c in COLUMNS))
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
            self._table = results[0]["coefficients"]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_given"}

    def summary(
        self, X: Any = None, y: Any = None, sample_weight: Any = None, *, offset: Any = None
    ) -> Summary:
        """Return the table of coefficients that R's `glm` gives, fitted to the limit of rounding.

        It needs the training data again only if the estimator has been pickled or copied. A
        penalised or bounded fit has estimates alone.
        """
        check_is_fitted(self, "coef_")
        ((weights, biases),) = self._get_layers()
        classes = getattr(self, "classes_", None)
        if classes is None and len(weights) > 1:
            raise ValueError("summary() takes a fit to one target")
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
            rows = self._fit_table(self._given if X is None else (X, y, sample_weight, offset))
        features = [*self.get_feature_names_out(), "(intercept)"]
        units = [""] if classes is None or len(weights) == 1 else [f"{name}:" for name in classes]
        names = [units[unit] + features[column] for unit, column, _ in rows]
        numbers = np.array([cells for _, _, cells in rows]).T
        return Summary(name=np.array(names, object), **dict(zip(COLUMNS, numbers, strict=True)))

    def _fit_table(self, given: tuple[Any, Any, Any, Any] | None) -> list[tuple[int, int, Any]]:
        """Return each row's unit, feature and numbers. The intercept's feature is -1."""
        if given is None:
            raise ValueError("a pickled estimator holds no data; pass those of fit to summary()")
        twin = clone(self)
        twin._wants_table = True
        twin.fit(*given[:3], offset=given[3])
        first = twin.trace_["objective"][0]
        is_same = np.isclose(twin.objective_, self.objective_, max(1e-3, self.tol), 1e-9 * first)
        if self.status_ == "converged" and not is_same:
            raise ValueError("these are not the data that the model was fitted to")
        rows = []
        for name, cells in twin._table:
            unit, _, feature = name.rpartition(":")
            rows.append((int(unit or 0), int(feature) - 1 if feature.isdigit() else -1, cells))
        return rows
