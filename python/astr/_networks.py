"""The networks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ._base import Estimator
from ._classifier import ProbabilisticClassifier
from ._job import Floats, Layers, Problem, Result, Strengths, number, require, whole_number
from ._regressor import Regressor

ACTIVATIONS: dict[str, Callable[..., Floats]] = {
    "sigmoid": special.expit,
    "tanh": np.tanh,
    "relu": lambda scores, out: np.maximum(scores, 0, out=out),
}


class Network(Estimator):
    # The defaults are for estimators that were pickled before there were such parameters.
    hidden_layer_sizes: Any = None
    activation: str | None = None
    alpha: float | None = None
    epochs: float | None = None
    early_stopping = False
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

    _fitted_activation: str | None = None

    def _sizes(self) -> tuple[str, Any]:
        """Return the name and the value of the parameter that gives the hidden layers."""
        return "hidden_layer_sizes", self.hidden_layer_sizes

    def _network(self) -> Problem:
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
        held_out = fraction if self.early_stopping else None
        return Problem("mlp", True, sizes, activation, epochs, held_out)

    def _strengths(self, total_weight: float) -> Strengths:
        return number("alpha", self.alpha) / (2 * total_weight), 0.0

    def _get_layers(self) -> Layers:
        layers = zip(self.coefs_, self.intercepts_, strict=True)
        return [(np.asarray(w, np.float64).T, np.array(b, np.float64)) for w, b in layers]

    def _set_layers(self, layers: Layers) -> None:
        self.coefs_ = [weights.T for weights, _ in layers]
        self.intercepts_ = [biases for _, biases in layers]

    def _remember(self, given: tuple[Any, Any, Any, Any], results: list[Result]) -> None:
        (result,) = results
        self._fitted_activation = self._network().activation
        self.n_layers_: int = len(result["layers"]) + 1
        self.loss_: float = result["objective"]
        self.loss_curve_: list[float] = result["trace"]["objective"][1:].tolist()

    def _scores(self, X: Any) -> Floats:
        (weights, biases), *later = self._get_layers()
        scores = self._first_scores(X, weights, biases)
        activate = ACTIVATIONS[self._fitted_activation or self._network().activation]
        for weights, biases in later:
            scores = activate(scores, out=scores) @ weights.T
            scores += biases
        return scores


class MLPClassifier(Network, ProbabilisticClassifier):
    """A network with a softmax output. It needs no scaling of X, and no learning rate.

    It takes the arguments of scikit-learn's. Those that steer its solvers, from `solver` to
    `max_fun`, have no effect. Other parameters and attributes are those of `LogisticRegression`.

    Parameters
    ----------
    hidden_units, hidden_layer_sizes : int or sequence of int
        The units in each hidden layer. The second counts if it is given.
    activation : "sigmoid" (or "logistic"), "tanh", "relu" or None
        None is sigmoid for one hidden layer, and relu for more.
    C, alpha : float
        The penalty is |weights and biases|^2 / (2 C n). If `alpha` is given, it stands for 1 / C.
    epochs : float or None
        Train for this long, with steps that are planned to end there. `max_iter` is then not used.
    early_stopping : bool
        Hold out `validation_fraction` of the rows, stop once their loss has ceased to fall, and
        keep the weights under which it was least.
    max_iter : int
        The most outer iterations. Each is an epoch, until the sample has grown to all rows.

    Attributes
    ----------
    coefs_, intercepts_, n_layers_, loss_, loss_curve_
        As in scikit-learn's network, but with an output for each of two classes.
    status_ : str
        Also "early_stop", or "max_passes" at the end of `epochs`.
    """

    hidden_units: Any

    def __init__(
        self,
        hidden_units: Any = 100,
        activation: str | None = None,
        *,
        hidden_layer_sizes: Any = None,
        C: float = 100.0,
        alpha: float | None = None,
        epochs: float | None = None,
        early_stopping: bool = False,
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

    def _problem(self, classes: int) -> Problem:
        return self._network()

    def _is_penalised(self) -> bool:
        return super()._is_penalised() if self.alpha is None else bool(self.alpha != 0)

    def _strengths(self, total_weight: float) -> Strengths:
        owner = ProbabilisticClassifier if self.alpha is None else Network
        return owner._strengths(self, total_weight)


class MLPRegressor(Network, Regressor):
    """A network with one output, fitted to half the squared error. Neither X nor y needs scaling.

    It takes the arguments of scikit-learn's, with their defaults, and those that `MLPClassifier`
    adds. y has one column. The penalty is alpha |weights and biases|^2 / (2 n).
    """

    loss: str

    def __init__(
        self,
        loss: str = "squared_error",
        hidden_layer_sizes: Any = (100,),
        activation: str | None = "relu",
        *,
        alpha: float = 1e-4,
        epochs: float | None = None,
        early_stopping: bool = False,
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
        require("loss", self.loss, "squared_error")
        return self._network()

    def _is_penalised(self) -> bool:
        return bool(self.alpha != 0)
