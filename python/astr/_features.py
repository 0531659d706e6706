"""From what an estimator is given to the features that it fits to, and scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import assert_all_finite, check_array, check_consistent_length, column_or_1d
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _frames, _native
from ._job import Features, Floats, Weights
from ._scores import FLOATS, linear_scores
from ._warnings import tell, warn

# These are checked as they are. Any other type becomes the first.
TYPES = [np.dtype(code) for code in "dfebBhHiIlLqQ?"]


def is_float_matrix(X: Any) -> bool:
    return (
        (type(X) is np.ndarray or sparse.issparse(X) and X.format == "csr")
        and X.dtype in FLOATS
        and X.ndim == 2
    )


def is_plain(X: Any, y: Any) -> bool:
    """Whether X and y would pass scikit-learn's checks, which take longer than a small fit."""
    return (
        is_float_matrix(X)
        and min(X.shape) > 0
        and type(y) is np.ndarray
        and y.shape == X.shape[:1]
        and y.flags.c_contiguous
        and (y.dtype.kind in "biu" or y.dtype.kind == "f" and bool(np.isfinite(y).all()))
    )


class FeatureMixin(BaseEstimator):
    # For a frame with text, dates or gaps: how its columns become features, as JSON.
    _encoding: str | None = None
    # For any other frame: what a gap in new rows takes.
    _means: NDArray[np.float64] | None = None
    # Whether the fit is for the table of coefficients.
    _wants_table = False
    # The positions of the columns that held durations, which a fit takes in days.
    _durations: Sequence[int] = ()
    # For a model from a file: all of that file but its weights. It takes durations in seconds.
    _file: dict[str, Any] | None = None

    def _check_training_data(
        self, X: Any, y: Any, multi_output: bool = False, reset: bool = True
    ) -> tuple[Any, NDArray[Any]]:
        """Return X as it is if it is a frame, and else as an array or a CSR matrix."""
        if reset and is_plain(X, y) and not hasattr(self, "feature_names_in_"):
            self.n_features_in_: int = X.shape[1]
            return X, y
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
                reset=reset,
            )
            return X, y.toarray() if sparse.issparse(y) else y
        if reset:
            validate_data(self, X, y, skip_check_array=True)
        y = y if multi_output else column_or_1d(y, warn=True)
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        check_consistent_length(X, y)
        return X, y

    def _learn_features(
        self, X: Any, weights: Weights, penalised: bool, intercept: bool
    ) -> Features:
        self._encoding = self._means = self._file = None
        if _frames.library(X) is None:
            return Features.of(X)
        if _frames.is_plain(X):
            singles = _frames.singles(X)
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
            return Features.of(X, singles)
        self._encoding, features, notices = _frames.learn(X, weights, penalised, intercept)
        self._durations = _frames.durations(X)
        # The fit that a summary repeats has told them.
        if not self._wants_table:
            tell(*notices)
        return features

    def _known_features(self, X: Any) -> Features:
        """Return the features of more training rows, as those of the earlier ones were made."""
        features = self._features(X)
        return Features.of(features.tocsr() if sparse.issparse(features) else features)

    def _first_scores(self, X: Any, weights: Floats, biases: Floats) -> Floats:
        """Return a layer's scores for new rows. They show any NaN in X, which saves a pass."""
        features = self._features(X)
        scores, is_finite = linear_scores(features, weights, biases)
        if is_finite:
            return scores
        is_frame = _frames.library(X) is not None and not sparse.issparse(features)
        if is_frame and self._means is not None and (gaps := np.isnan(features)).any():
            warn(f"{gaps.sum()} missing number(s) took the training mean")
            features = np.where(gaps, self._means, features)
            scores, _ = linear_scores(features, weights, biases)
        assert_all_finite(features, estimator_name=type(self).__name__, input_name="X")
        return scores

    def _is_ready(self, X: Any) -> bool:
        """Whether X would pass scikit-learn's checks, which take far longer than scoring a row."""
        return (
            is_float_matrix(X)
            and X.shape[1:] == (getattr(self, "n_features_in_", None),)
            and X.shape[0] > 0
            and self._encoding is None
            and not hasattr(self, "feature_names_in_")
        )

    def _features(self, X: Any) -> Any:
        """Return the features of new rows, finite or not. A frame's columns are matched by name."""
        if self._is_ready(X):
            return X
        is_frame = _frames.library(X) is not None
        names = getattr(self, "feature_names_in_", None) if is_frame else None
        if self._encoding is not None:
            columns = _native.outline(self._encoding)[0]
            if names is not None:
                columns = _frames.find(X, [names[at] for at in columns])
            else:
                X = X if is_frame else check_array(X, ensure_all_finite="allow-nan")
                validate_data(self, X, reset=False, skip_check_array=True)
            features, notices = _frames.encode(self._encoding, X, columns, self._file is not None)
            for notice in notices:
                tell(notice)
            return features
        if names is not None and list(names) != list(X.columns) and set(names) <= set(X.columns):
            X = X[list(names)]
        formats = ["csr", "csc", "coo"]
        return validate_data(self, X, accept_sparse=formats, reset=False, ensure_all_finite=False)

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
