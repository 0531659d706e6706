"""From what an estimator is given to the features that it fits to, and scores."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _frames, _native
from ._rounding import TYPES, Rounded, round_features


def tell(notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=4)


class FeatureMixin(BaseEstimator):
    # For a frame with text, dates or gaps: how its columns become features, as JSON.
    _encoding: str | None = None
    # For any other frame: what a gap in new rows takes.
    _means: NDArray[np.float64] | None = None

    def _check_training_data(
        self, X: Any, y: Any, multi_output: bool = False
    ) -> tuple[Any, NDArray[Any]]:
        """Return X as it is if it is a frame, and else as an array or a CSR matrix."""
        if _frames.library(X) is None:
            # The native code finds NaN and infinities in a pass that it needs anyway.
            X, y = validate_data(
                self,
                X,
                y,
                accept_sparse="csr",
                dtype=TYPES,
                ensure_all_finite=False,
                multi_output=multi_output,
            )
            return X, y.toarray() if sparse.issparse(y) else y
        validate_data(self, X, y, skip_check_array=True)
        y = y if multi_output else column_or_1d(y, warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        return X, y

    def _learn_features(
        self, X: Any, weights: NDArray[np.float32] | None, penalised: bool, intercept: bool
    ) -> Rounded:
        self._encoding = self._means = None
        if _frames.library(X) is None:
            return round_features(X)
        if _frames.is_plain(X):
            X = check_array(X, accept_sparse="csr", dtype=TYPES, ensure_all_finite=False)
            weights = np.ones(X.shape[0], np.float32) if weights is None else weights
            # Infinite values and weights that are all zero are refused by the fit.
            with np.errstate(all="ignore"):
                self._means = (
                    np.asarray(
                        weights / weights.sum(dtype=np.float64), np.result_type(X.dtype, np.float32)
                    )
                    @ X
                )
            return round_features(X)
        self._encoding, features, notices = _frames.learn(X, weights, penalised, intercept)
        tell(notices)
        return features

    def _features(self, X: Any) -> Rounded:
        """Return the features of new rows. The columns of a frame are matched by name."""
        is_frame = _frames.library(X) is not None
        names = getattr(self, "feature_names_in_", None) if is_frame else None
        if self._encoding is not None:
            columns = _native.outline(self._encoding)[0]
            if names is not None:
                columns = _frames.find(X, [names[at] for at in columns])
            else:
                X = X if is_frame else check_array(X, ensure_all_finite="allow-nan")
                validate_data(self, X, reset=False, skip_check_array=True)
            features, notices = _frames.encode(self._encoding, X, columns)
            tell(notices)
            return features
        if self._means is None or not is_frame:
            return Rounded(validate_data(self, X, accept_sparse="csr", reset=False), [])
        if names is not None and set(names) <= set(X.columns):
            X = X[list(names)]
        finite = "allow-nan" if not _frames.is_plain(X) else True
        X = validate_data(self, X, accept_sparse="csr", reset=False, ensure_all_finite=finite)
        if finite is not True and (gaps := np.isnan(X)).any():
            tell([f"{gaps.sum()} missing number(s) took the training mean"])
            X = np.where(gaps, self._means, X)
        return Rounded(X, [])

    def _named_features(self) -> list[str] | None:
        if self._encoding is not None:
            return _native.outline(self._encoding)[1]
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """Return the name of each feature that has a weight: `column`, or `column=level`."""
        check_is_fitted(self, "n_features_in_")
        names = self._named_features()
        if input_features is not None:
            given, known = list(input_features), getattr(self, "feature_names_in_", input_features)
            if len(given) != self.n_features_in_ or given != list(known):
                raise ValueError("input_features are not the columns that the model was fitted to")
            names = names or given
        return np.array(names or [f"x{at}" for at in range(self.n_features_in_)], dtype=object)


def aligned(weights: NDArray[np.float64], old: list[str] | None, new: list[str] | None) -> Any:
    """Move weights to the features of the same names. A new feature gets the weight 0."""
    if old is None or new is None or old == new:
        return weights
    positions = {name: at for at, name in enumerate(old)}
    sources = np.array([positions.get(name, -1) for name in new])
    only_renamed = len(old) == len(new) and all(at in (-1, to) for to, at in enumerate(sources))
    return weights if only_renamed else np.where(sources >= 0, weights[:, sources], 0.0)
