"""The networks."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special
from sklearn.utils.multiclass import unique_labels

from ._classifier import ProbabilisticClassifier, encode
from ._job import Floats, Problem, Strengths, Weights, per_row, require
from ._network import Network
from ._regressor import Regressor


class MLPClassifier(Network, ProbabilisticClassifier):
    """A network with a softmax output. It needs no scaling of X, and no learning rate.

    If y has a column of zeros and ones for each label, each gets a logistic output instead.

    It takes the arguments of scikit-learn's. Those that steer its solvers, from `solver` to
    `max_fun`, have no effect. Other parameters and attributes are those of `LogisticRegression`.

    Parameters
    ----------
    hidden_units, hidden_layer_sizes : int or sequence of int
        The units in each hidden layer. The second counts if it is given.
    activation : "sigmoid" (or "logistic"), "tanh", "relu", "identity" or None
        None is sigmoid for one hidden layer, and relu for more.
    C, alpha : float
        The penalty is |weights and biases|^2 / (2 C n). If `alpha` is given, it stands for 1 / C.
    epochs : float or None
        Train for this long, with steps that are planned to end there. `max_iter` is then not used.
    early_stopping : "auto", True or False
        True holds out `validation_fraction` of the rows, stops once their loss has ceased to fall,
        and keeps the weights under which it was least. "auto" does the same on many rows. On few,
        it learns from such fits how noisy y is, and then fits all rows with the weights held back
        accordingly. It is off with `epochs`, a `tol` under the default, `max_iter` up to 10, or
        `solver="lbfgs"`, which in scikit-learn never stops early.
    max_iter : int
        The most outer iterations. Each is an epoch, until the sample has grown to all rows.

    Attributes
    ----------
    coefs_, intercepts_, n_layers_, n_outputs_, out_activation_, loss_, loss_curve_, best_loss_, t_
        As in scikit-learn's network, but with an output for each of two classes.
    validation_scores_, best_validation_score_
        If rows were held out: the share of their first loss that each epoch had removed.
    status_ : str
        Also "early_stop", or "max_passes" at the end of `epochs`.
    """

    hidden_units: Any
    _default_tol: ClassVar[float] = 1e-6

    def __init__(
        self,
        hidden_units: Any = 100,
        activation: str | None = None,
        *,
        hidden_layer_sizes: Any = None,
        C: float = 100.0,
        alpha: float | None = None,
        epochs: float | None = None,
        early_stopping: bool | str = "auto",
        validation_fraction: float = 0.1,
        class_weight: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
        n_jobs: int | None = None,
        verbose: int = 0,
        solver: str = "adam",
        batch_size: int | str = "auto",
        learning_rate: str = "constant",
        learning_rate_init: float = 0.001,
        power_t: float = 0.5,
        shuffle: bool = True,
        momentum: float = 0.9,
        nesterovs_momentum: bool = True,
        beta_1: float = 0.9,
        beta_2: float = 0.999,
        epsilon: float = 1e-8,
        n_iter_no_change: int = 10,
        max_fun: int = 15000,
    ) -> None:
        self._keep(locals())

    def _sizes(self) -> tuple[str, Any]:
        is_given = self.hidden_layer_sizes is not None
        return super()._sizes() if is_given else ("hidden_units", self.hidden_units)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the network. A pandas or polars frame may have text, categories, dates and gaps."""
        start = self._warm_start()
        X, y = self._check_rows(X, y, goes_on=False)
        classes, labels = encode(y) if y.ndim == 1 else (np.arange(y.shape[1]), y)
        if start is not None and not np.array_equal(classes, self.classes_):
            raise ValueError(f"warm_start needs the earlier classes {self.classes_}, not {classes}")
        job = self._targets(classes, labels, sample_weight)
        self.classes_ = classes
        self._fit_network(X, *job, offset, start)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, classes: Any = None) -> Self:
        """Train for one epoch on these rows, from the weights so far.

        The first call must be given all the `classes` that any call will see.
        """
        goes_on = self.__sklearn_is_fitted__()
        if classes is None and not goes_on:
            raise ValueError("classes must be passed on the first call to partial_fit.")
        known = self.classes_ if classes is None else unique_labels(classes)
        if goes_on and not np.array_equal(known, self.classes_):
            raise ValueError(
                f"classes={classes!r} differ from those of earlier calls, {self.classes_!r}"
            )
        if isinstance(self.class_weight, str):
            raise ValueError("one call cannot tell balanced weights; give class_weight as a dict")
        X, labels = self._check_rows(X, y, goes_on)
        if labels.ndim > 1:
            known = np.arange(labels.shape[1])
        elif len(unknown := np.setdiff1d(unique_labels(labels), known)):
            raise ValueError(f"y has the labels {unknown}, which are not among the classes {known}")
        else:
            labels = np.searchsorted(known, labels).astype(np.uint32)
        job = self._targets(known, labels, sample_weight)
        self._fit_part(X, *job, None)
        self.classes_ = known
        return self

    def _targets(
        self, classes: NDArray[Any], labels: NDArray[Any], sample_weight: Any
    ) -> tuple[tuple[Any, int], Problem, tuple[Weights, Weights]]:
        """`labels` are positions among the classes, or have a column for each."""
        own = per_row("sample_weight", sample_weight, len(labels))
        if labels.ndim == 1:
            return (
                (labels, len(classes)),
                self._network(),
                (own, self._weights(classes, labels, own)),
            )
        if not np.isin(labels, (0, 1)).all():
            raise ValueError(
                "a y of several columns must hold only 0 and 1, a column for each label"
            )
        require("class_weight", self.class_weight, None)
        return (
            (np.ascontiguousarray(labels.T, np.float64), 0),
            self._network("logistic"),
            (own, own),
        )

    def _output_activation(self, problem: Problem) -> str:
        return "logistic" if problem.name == "logistic" else "softmax"

    def _count_iterations(self, count: int) -> None:
        ProbabilisticClassifier._count_iterations(self, count)

    def _stored_problem(self) -> Problem:
        return self._network("logistic" if self._is_multilabel() else "mlp")

    def _is_multilabel(self) -> bool:
        return getattr(self, "out_activation_", None) == "logistic"

    def decision_function(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the score of the second of two classes, or else that of each class or label."""
        if not self._is_multilabel():
            return super().decision_function(X, offset=offset)
        scores, offsets = self._predict_scores(X, offset)
        return scores if offsets is None else scores + offsets[:, None]

    def predict(self, X: Any, *, offset: Any = None) -> NDArray[Any]:
        """Return the most probable class of each row, or a 0 or a 1 for each label."""
        if not self._is_multilabel():
            return super().predict(X, offset=offset)
        return (self.decision_function(X, offset=offset) > 0).astype(int)

    def predict_proba(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the probability of each class or label, in the order of `classes_`."""
        if not self._is_multilabel():
            return super().predict_proba(X, offset=offset)
        return np.asarray(special.expit(self.decision_function(X, offset=offset)))

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the logarithm of `predict_proba`."""
        if not self._is_multilabel():
            return super().predict_log_proba(X, offset=offset)
        return np.asarray(special.log_expit(self.decision_function(X, offset=offset)))

    def _is_penalised(self) -> bool:
        return super()._is_penalised() if self.alpha is None else bool(self.alpha != 0)

    def _strengths(self, total_weight: float) -> Strengths:
        owner = ProbabilisticClassifier if self.alpha is None else Network
        return owner._strengths(self, total_weight)


class MLPRegressor(Network, Regressor):
    """A network with an output for each column of y. Neither X nor y needs scaling.

    It takes the arguments of scikit-learn's, and those that `MLPClassifier` adds. The loss is half
    the squared error, or with `loss="poisson"` half the Poisson deviance of the exponential of the
    output. The penalty is alpha |weights and biases|^2 / (2 n), for the network that predicts the
    targets' difference from their mean, scaled up if its spread is under 1.
    """

    loss: str
    _default_tol: ClassVar[float] = 1e-4
    _takes_columns: ClassVar[bool] = True

    def __init__(
        self,
        loss: str = "squared_error",
        hidden_layer_sizes: Any = (100,),
        activation: str | None = "relu",
        *,
        alpha: float = 1e-4,
        epochs: float | None = None,
        early_stopping: bool | str = "auto",
        validation_fraction: float = 0.1,
        warm_start: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        tol: float = 1e-4,
        max_iter: int = 200,
        n_jobs: int | None = None,
        verbose: int = 0,
        solver: str = "adam",
        batch_size: int | str = "auto",
        learning_rate: str = "constant",
        learning_rate_init: float = 0.001,
        power_t: float = 0.5,
        shuffle: bool = True,
        momentum: float = 0.9,
        nesterovs_momentum: bool = True,
        beta_1: float = 0.9,
        beta_2: float = 0.999,
        epsilon: float = 1e-8,
        n_iter_no_change: int = 10,
        max_fun: int = 15000,
    ) -> None:
        self._keep(locals())

    def _problem(self) -> Problem:
        require("loss", self.loss, "squared_error", "poisson")
        return self._network("poisson" if self.loss == "poisson" else "mlp")

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Fit the network. A pandas or polars frame may have text, categories, dates and gaps.

        `offset` is added to the score of each row; for an exposure, give its logarithm.
        """
        start = self._warm_start()
        X, y = self._check_rows(X, y, goes_on=False)
        self._fit_network(X, *self._targets(y, sample_weight), offset, start)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> Self:
        """Train for one epoch on these rows, from the weights so far."""
        X, y = self._check_rows(X, y, goes_on=self.__sklearn_is_fitted__())
        self._fit_part(X, *self._targets(y, sample_weight), offset)
        return self

    def _targets(
        self, y: NDArray[Any], sample_weight: Any
    ) -> tuple[tuple[Any, int], Problem, tuple[Weights, Weights]]:
        weights = per_row("sample_weight", sample_weight, len(y))
        return (np.require(y.T, np.float64, ["C", "A"]), 0), self._problem(), (weights, weights)

    def _output_activation(self, problem: Problem) -> str:
        return "exp" if problem.name == "poisson" else "identity"

    def _count_iterations(self, count: int) -> None:
        self.n_iter_ = max(1, count)

    def predict(self, X: Any, *, offset: Any = None) -> Floats:
        """Return the mean of each target for each row."""
        scores = super().predict(X, offset=offset)
        return np.exp(scores) if getattr(self, "out_activation_", None) == "exp" else scores

    def _is_penalised(self) -> bool:
        return bool(self.alpha != 0)
