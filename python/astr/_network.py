"""What the two networks share."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import special
from sklearn.utils import column_or_1d

from ._base import Estimator
from ._job import (
    Data,
    Floats,
    Labels,
    Layers,
    Problem,
    Result,
    Strengths,
    Weights,
    number,
    require,
    solve,
    whole_number,
)

ACTIVATIONS: dict[str, Callable[..., Floats]] = {
    "sigmoid": special.expit,
    "tanh": np.tanh,
    "relu": lambda scores, out: np.maximum(scores, 0, out=out),
    "identity": lambda scores, out: scores,
}
# Early stopping waits for this many epochs without a gain, so it cannot end a shorter fit.
PATIENCE = 10
# Steps on fewer rows would mostly move the biases, so `partial_fit` fills a shorter part up with
# the latest earlier rows, or at first with repeats.
SHORTEST_PART = 128


class Network(Estimator):
    # The defaults are for estimators that were pickled before there were such parameters.
    hidden_layer_sizes: Any = None
    activation: str | None = None
    alpha: float | None = None
    epochs: float | None = None
    early_stopping: bool | str = False
    validation_fraction = 0.1
    # These only steer scikit-learn's solvers.
    solver = "adam"
    batch_size: int | str = "auto"
    learning_rate = "constant"
    learning_rate_init = 0.001
    power_t = 0.5
    shuffle = True
    momentum = 0.9
    nesterovs_momentum = True
    beta_1 = 0.9
    beta_2 = 0.999
    epsilon = 1e-8
    n_iter_no_change = 10
    max_fun = 15000

    _solvers: ClassVar[tuple[str, ...]] = ("adam", "lbfgs", "sgd")
    _fitted_activation: str | None = None
    _latest_rows: Data | None = None
    _default_tol: ClassVar[float]

    def _sizes(self) -> tuple[str, Any]:
        """Return the name and the value of the parameter that gives the hidden layers."""
        return "hidden_layer_sizes", self.hidden_layer_sizes

    def _network(self, loss: str = "mlp") -> Problem:
        name, given = self._sizes()
        sizes = [
            whole_number(name, units, 1) for units in (given if np.iterable(given) else [given])
        ]
        if not sizes:
            raise ValueError(f"{name} must have at least one layer")
        require("activation", self.activation, None, "logistic", *ACTIVATIONS)
        usual = "sigmoid" if len(sizes) == 1 else "relu"
        activation = "sigmoid" if self.activation == "logistic" else self.activation or usual
        epochs = None if self.epochs is None else number("epochs", self.epochs)
        fraction = number("validation_fraction", self.validation_fraction, most=1)
        require("early_stopping", self.early_stopping, "auto", True, False)
        problem = Problem(loss, True, sizes, activation, epochs)
        if self.early_stopping != "auto":
            return problem._replace(validation_fraction=fraction if self.early_stopping else None)
        is_short = (
            self.max_iter is not None and whole_number("max_iter", self.max_iter, 0) <= PATIENCE
        )
        if (
            epochs is not None
            or is_short
            or self.solver == "lbfgs"
            or number("tol", self.tol) < self._default_tol
            or not fraction
        ):
            return problem
        if fraction != Network.validation_fraction:
            return problem._replace(validation_fraction=fraction)
        return problem._replace(stops_early=True)

    def _check_rows(self, X: Any, y: Any, goes_on: bool) -> tuple[Any, NDArray[Any]]:
        """If the fit `goes_on` from earlier calls, X must have the columns of those."""
        X, y = self._check_training_data(X, y, multi_output=True, reset=not goes_on)
        return X, column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y

    def _fit_network(
        self,
        X: Any,
        targets: tuple[Labels | Floats, int],
        problem: Problem,
        weights: tuple[Weights, Weights],
        offset: Any,
        start: tuple[Layers, list[str] | None] | None,
    ) -> None:
        """See `_prepare`. A network of several targets has a row of `targets` for each."""
        data, settings = self._prepare(X, targets, problem, weights, offset, start)
        (result,) = solve(data, settings, self._strengths(data.total_weight()))
        trace, self._latest_rows = result["trace"], None
        # The records of a warm start go on from those of the fits before it.
        earlier = {} if start is None else dict(vars(self))
        self.t_: int = earlier.get("t_", 0) + int(
            trace["sample_size"][1:] @ trace["inner_steps"][1:]
        )
        losses = trace["objective"][1:].tolist()
        self.loss_curve_: list[float] = earlier.get("loss_curve_", []) + losses
        self._describe(problem, result)
        if self.validation_scores_ is not None:
            self.validation_scores_[:0] = earlier.get("validation_scores_") or []

    def _fit_part(
        self,
        X: Any,
        targets: tuple[Labels | Floats, int],
        problem: Problem,
        weights: tuple[Weights, Weights],
        offset: Any,
    ) -> None:
        """Take one epoch of short steps on these rows, from the weights so far."""
        goes_on = self.__sklearn_is_fitted__()
        start = (self._get_layers(), self._named_features()) if goes_on else None
        features = self._known_features(X) if goes_on else None
        earlier = getattr(self, "t_", 0) if goes_on else 0
        problem = problem._replace(epochs=1.0, validation_fraction=None, stops_early=False)
        data, settings = self._prepare(X, targets, problem, weights, offset, start, features)
        strengths, rows = self._strengths(data.total_weight()), data.rows
        if goes_on and rows < SHORTEST_PART and self._latest_rows is not None:
            data = self._latest_rows.followed_by(data)
            data = data.of_rows(np.arange(data.rows)[-SHORTEST_PART:])
        latest = data.of_rows(np.arange(data.rows)) if rows < SHORTEST_PART else None
        # Each call draws batches of its own.
        problem = problem._replace(stream=(earlier, data.rows), epochs=rows / data.rows)
        settings = settings._replace(problem=problem, seed=settings.seed + earlier)
        if data.rows < SHORTEST_PART:
            data = data.of_rows(np.tile(np.arange(data.rows), -(-SHORTEST_PART // data.rows)))
        (result,) = solve(data, settings, strengths)
        self._latest_rows = latest
        self.t_ = earlier + rows
        self.loss_curve_ = [
            *(getattr(self, "loss_curve_", []) if goes_on else []),
            result["objective"],
        ]
        # One part says nothing of the whole fit, so its notices would mislead.
        self._describe(problem, result | {"notices": [], "status": "max_passes"})

    def _strengths(self, total_weight: float) -> Strengths:
        return number("alpha", self.alpha) / (2 * total_weight), 0.0

    def _get_layers(self) -> Layers:
        layers = zip(self.coefs_, self.intercepts_, strict=True)
        return [(np.asarray(w, np.float64).T, np.array(b, np.float64)) for w, b in layers]

    def _set_layers(self, layers: Layers) -> None:
        self.coefs_ = [weights.T for weights, _ in layers]
        self.intercepts_ = [biases for _, biases in layers]

    def _describe(self, problem: Problem, result: Result) -> None:
        """Set the fitted attributes. The losses of each epoch are there already."""
        self._fitted_activation = problem.activation
        self.n_layers_: int = len(result["layers"]) + 1
        self.n_outputs_: int = len(result["layers"][-1][1])
        self.out_activation_: str = self._output_activation(problem)
        self.loss_: float = result["objective"]
        self.validation_scores_: list[float] | None = None
        self.best_validation_score_: float | None = None
        self.best_loss_: float | None = min(self.loss_curve_, default=self.loss_)
        if (losses := result["trace"].get("validation_loss")) is not None:
            explained = 1 - losses / (losses[0] or 1.0)
            self.validation_scores_ = explained[1:].tolist()
            self.best_validation_score_ = float(max(explained[1:], default=0.0))
            self.best_loss_ = None
        self._count_iterations(result["iterations"])
        self._record([result])

    def _output_activation(self, problem: Problem) -> str:
        raise NotImplementedError

    def _count_iterations(self, count: int) -> None:
        raise NotImplementedError

    def _remedy(self, result: Result) -> str:
        if result["status"] != "max_iter" or result["iterations"] == 0:
            return super()._remedy(result)
        losses = result["trace"].get("validation_loss")
        if losses is None:
            return (
                "a network seldom converges, and may overfit on the way; early_stopping=True keeps "
                "the weights that do best on held-out rows"
            )
        if losses.argmin() == len(losses) - 1:
            return "the validation loss was still falling, so raise max_iter"
        return "the weights are those of the best epoch; the validation loss has not fallen since"

    def _scores(self, X: Any) -> Floats:
        (weights, biases), *later = self._get_layers()
        scores = self._first_scores(X, weights, biases)
        activate = ACTIVATIONS[self._fitted_activation or self._network().activation]
        for weights, biases in later:
            scores = activate(scores, out=scores) @ weights.T
            scores += biases
        return scores
