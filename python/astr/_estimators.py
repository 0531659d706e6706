"""The classifiers that pickles know by this module's name."""

from typing import Any, ClassVar

from ._classifier import ProbabilisticClassifier
from ._job import Problem, require
from ._linear import SparsifyMixin, SummaryMixin
from ._networks import MLPClassifier
from ._warnings import warn

__all__ = ["LogisticRegression", "MLPClassifier", "SigmoidLeastSquares"]

SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")


def ratio_of_penalty(penalty: Any, l1_ratio: Any) -> Any:
    """Return the share of L1. scikit-learn's older `penalty` wins over its `l1_ratio`."""
    require("penalty", penalty, "deprecated", "l1", "l2", "elasticnet", None)
    if penalty == "elasticnet" and l1_ratio is None:
        raise ValueError("penalty='elasticnet' needs an l1_ratio")
    return {"l1": 1.0, "l2": 0.0, None: 0.0}.get(penalty, l1_ratio or 0.0)


class LogisticRegression(SummaryMixin, SparsifyMixin, ProbabilisticClassifier):
    """Logistic regression, multinomial for more than two classes.

    It takes the arguments of scikit-learn's. `solver`, `dual` and `intercept_scaling` have no
    effect, and `n_jobs` caps the threads.

    Parameters
    ----------
    device : "auto", "cpu", "gpu", "gpu:N", a list such as "gpu:0,gpu:1", or "reference"
        "auto" takes a hardware GPU for the fits that it should finish sooner.
    gpu_memory : int, str or None
        The most that each GPU holds, in bytes or as in "6G". The CPU works the other rows.
    storage : "auto", "f32", "f64" or "f16"
        "auto" fits the numbers as given: in float32 as far as that provably suffices, and then in
        float64 on the CPU. A small problem on the CPU takes "f64", and is solved to the limit of
        rounding. "f32" and "f16" fit the rounded features.
    tol : float
        Stop once the relative gap (F - F*) / F* is shown to be within this.
    max_iter : int
        The most outer iterations.
    positive : bool
        Keep every weight at 0 or above.
    lower_bounds, upper_bounds : float, array, dict, Series or None
        The least and the greatest that each weight may be: one number for all, one for each column,
        or for a frame, numbers by the names of columns or features. The intercept has no bounds.
    penalty_factor : float, array, dict, Series or None
        What each weight's penalties are multiplied by, given as the bounds are. 0 exempts it.

    Attributes
    ----------
    coef_, intercept_, classes_, n_iter_
        As in scikit-learn.
    status_ : "converged", "precision_limit" or "max_iter"
    objective_ : float
        The weighted mean loss plus the penalty over C n, for a total weight of n.
    gap_, gap_kind_ : float and str, or None
        The most that (F - F*) / F* is, and whether that is "proved" or "estimated".
    trace_ : dict of arrays
        The start and each iteration; `pandas.DataFrame` takes it.
    route_ : list of str
        The stages of the solver that ran, in order.
    n_passes_, solve_seconds_, device_
        The work, the time and the backend of the fit.
    """

    # For estimators that were pickled before there were such parameters.
    penalty: str | None = "deprecated"
    l1_ratio: float | None = 0.0
    dual = False
    intercept_scaling: float = 1
    solver = "lbfgs"

    _solvers: ClassVar[tuple[str, ...]] = SOLVERS

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        warm_start: bool = False,
        random_state: Any = None,
        device: str = "auto",
        gpu_memory: int | str | None = None,
        storage: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        verbose: int = 0,
        solver: str = "lbfgs",
        dual: bool = False,
        intercept_scaling: float = 1,
        positive: bool = False,
        lower_bounds: Any = None,
        upper_bounds: Any = None,
        penalty_factor: Any = None,
    ) -> None:
        self._keep(locals())

    def _problem(self, classes: int) -> Problem:
        return Problem("logistic" if classes <= 2 else "softmax", bool(self.fit_intercept))

    def _is_penalised(self) -> bool:
        return self.penalty is not None and super()._is_penalised()

    def _l1_ratio(self) -> Any:
        ratio = ratio_of_penalty(self.penalty, self.l1_ratio)
        if self.l1_ratio and self.l1_ratio != ratio:
            warn(f"l1_ratio={self.l1_ratio} has no effect, since penalty={self.penalty!r} sets it")
        if self.penalty is None and self.C not in (1, float("inf")):
            warn(f"C={self.C} has no effect, since penalty=None")
        return ratio


class SigmoidLeastSquares(SparsifyMixin, ProbabilisticClassifier):
    """A binary classifier that minimises (y - sigmoid(score))^2, which resists wrong labels.

    The loss is not convex, so "converged" means a stationary point. Parameters and attributes are
    those of `LogisticRegression`; `C=float("inf")` gives the paper's problem.
    """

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
        storage: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def _problem(self, classes: int) -> Problem:
        if classes > 2:
            raise ValueError(f"Only binary classification is supported, not {classes} classes")
        return Problem("nls", bool(self.fit_intercept))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
