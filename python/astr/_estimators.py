"""The estimators."""

from typing import Any

from ._base import Classifier, Layers, whole_number


class Linear(Classifier):
    def __init__(
        self,
        *,
        C: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.random_state = random_state
        self.device = device
        self.gpu_memory = gpu_memory
        self.tol = tol
        self.max_iter = max_iter

    def _get_layers(self) -> Layers:
        return [(self.coef_, self.intercept_)]

    def _set_layers(self, layers: Layers) -> None:
        self.coef_, self.intercept_ = layers[0]


class LogisticRegression(Linear):
    """Logistic regression with an L2 penalty, multinomial for more than two classes.

    `C`, `fit_intercept`, `class_weight`, `warm_start` and `random_state` are as in scikit-learn.

    Parameters
    ----------
    device : "auto", "cpu", "gpu", "gpu:N", a list such as "gpu:0,gpu:1", or "reference"
        "auto" takes a hardware GPU for the fits that it should finish sooner.
    gpu_memory : int, str or None
        The most that each GPU holds, in bytes or as in "6G". The CPU works the other rows.
    tol : float
        Stop once the relative gap (F - F*) / F* is shown to be within this.
    max_iter : int
        The most outer iterations.

    Attributes
    ----------
    coef_, intercept_, classes_, n_iter_
        As in scikit-learn.
    status_ : "converged", "precision_limit" or "max_iter"
    objective_ : float
        The weighted mean loss plus the penalty, |coef_|^2 / (2 C n), for a total weight of n.
    trace_ : dict of arrays
        The start and each iteration; `pandas.DataFrame` takes it.
    n_passes_, solve_seconds_, device_
        The work, the time and the backend of the fit.
    """

    def _problem(self, classes: int) -> tuple[str, int, bool]:
        return "logistic" if classes <= 2 else "softmax", 0, self.fit_intercept


class SigmoidLeastSquares(Linear):
    """A binary classifier that minimises (y - sigmoid(score))^2, which resists wrong labels.

    The loss is not convex, so "converged" means a stationary point. Parameters and attributes are
    those of `LogisticRegression`; `C=float("inf")` gives the paper's problem.
    """

    def _problem(self, classes: int) -> tuple[str, int, bool]:
        if classes > 2:
            raise ValueError(f"Only binary classification is supported, not {classes} classes")
        return "nls", 0, self.fit_intercept

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class MLPClassifier(Classifier):
    """A network of one sigmoid layer and a softmax output.

    `C` also penalises the biases; `C=float("inf")` gives the paper's problem. An iteration is about
    one epoch. Other parameters and attributes are those of `LogisticRegression`.

    Parameters
    ----------
    hidden_units : int

    Attributes
    ----------
    coefs_, intercepts_ : lists of two arrays
        As in scikit-learn's network, but with an output for each of two classes.
    """

    def __init__(
        self,
        hidden_units: int = 100,
        *,
        C: float = 100.0,
        class_weight: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        tol: float = 1e-6,
        max_iter: int = 200,
    ) -> None:
        self.hidden_units = hidden_units
        self.C = C
        self.class_weight = class_weight
        self.warm_start = warm_start
        self.random_state = random_state
        self.device = device
        self.gpu_memory = gpu_memory
        self.tol = tol
        self.max_iter = max_iter

    def _problem(self, classes: int) -> tuple[str, int, bool]:
        return "mlp", whole_number("hidden_units", self.hidden_units, 1), True

    def _get_layers(self) -> Layers:
        return [(w.T, b) for w, b in zip(self.coefs_, self.intercepts_, strict=True)]

    def _set_layers(self, layers: Layers) -> None:
        self.coefs_ = [weights.T for weights, _ in layers]
        self.intercepts_ = [biases for _, biases in layers]
