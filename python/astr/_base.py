"""What all estimators share: scikit-learn's conventions around the native fit."""

import os
import re
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from . import _files
from ._features import FeatureMixin, aligned
from ._job import (
    Data,
    Features,
    Floats,
    Labels,
    Layers,
    Problem,
    Result,
    Settings,
    Strengths,
    Weights,
    number,
    per_row,
    require,
    solve,
    whole_number,
)
from ._limits import layout_of, limits
from ._warnings import warn

# Up to this many multiplications in a Hessian, float64 adds about a millisecond to a fit.
SMALL = 5e6
# What tol=0 stands for: about the least gap that float64 can show.
TIGHTEST = 1e-14
# How a native notice ends if the objective has no minimum.
NO_MINIMUM = "; use a lambda above 0"


class Estimator(FeatureMixin):
    # For an estimator that lacks one of these parameters, or was pickled before it had it.
    device: str = "auto"
    gpu_memory: int | str | None = None
    storage: str = "auto"
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Any = None
    warm_start: bool = False
    tol: float = 1e-6
    max_iter: int | None = None
    positive: bool = False
    lower_bounds: Any = None
    upper_bounds: Any = None
    penalty_factor: Any = None

    # scikit-learn's default tol of 1e-4 bounds a gradient. As a gap it would be far looser.
    _loosest_gap: ClassVar[float] = 1e-6
    # What to do about a fit that cannot converge, without a penalty and with one.
    _remedies: ClassVar[tuple[str, str]] = ("use an alpha above 0", "loosen tol or raise alpha")
    # The values of `solver` that the namesake takes. None of them has any effect here.
    _solvers: ClassVar[tuple[str, ...]] = ()
    # For a summary: whether it has sandwich errors, and the number of each row's cluster.
    _sandwich: tuple[bool, Any] = (False, None)
    _had_offset = False
    _had_bounds = False

    def _is_penalised(self) -> bool:
        raise NotImplementedError

    def _strengths(self, total_weight: float) -> Strengths:
        raise NotImplementedError

    def _get_layers(self) -> Layers:
        raise NotImplementedError

    def _set_layers(self, layers: Layers) -> None:
        raise NotImplementedError

    def _scores(self, X: Any) -> Floats:
        """Return a column for each output."""
        ((weights, biases),) = self._get_layers()
        return self._first_scores(X, weights, biases)

    def _predict_scores(self, X: Any, offset: Any) -> tuple[Floats, Floats | None]:
        """Return a column for each output, and the offset of each row."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        offset = _files.offset_of(self, X) if offset is None else offset
        if offset is None and self._had_offset:
            warn("the model was fitted with an offset, but is given none; pass offset, if only 0")
        scores = self._scores(X)
        return scores, per_row("offset", offset, len(scores))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file that the `astr` command and `astr.load` read.

        It holds the weights and how columns become features, but not the estimator's parameters.
        """
        check_is_fitted(self)
        _files.save(self, path)

    def _stored_problem(self) -> Problem:
        """Return the problem that a model file names."""
        raise NotImplementedError

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the `locals()` of `__init__`."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        """A fit that failed leaves attributes, but no weights."""
        return hasattr(self, "coef_") or hasattr(self, "coefs_")

    def _warm_start(self) -> tuple[Layers, list[str] | None] | None:
        """Return the layers to start from, with the names of their features."""
        warm = self.warm_start and self.__sklearn_is_fitted__()
        return (self._get_layers(), self._named_features()) if warm else None

    def _prepare(
        self,
        X: Any,
        targets: tuple[Labels | Floats, int],
        problem: Problem,
        weights: tuple[Weights, Weights],
        offset: Any,
        start: tuple[Layers, list[str] | None] | None,
        features: Features | None = None,
    ) -> tuple[Data, Settings]:
        """`targets` has the number of classes too. Only the second `weights` has their weights.

        The features are learnt from X, unless they are given.
        """
        if features is None:
            features = self._learn_features(X, weights[0], self._is_penalised(), problem.intercept)
        rows, columns = features.X.shape
        if self._solvers and (solver := getattr(self, "solver", None)) not in self._solvers:
            warn(f"solver={solver!r} is unknown; astr always uses its own, so leave it out")
        require("storage", self.storage, "auto", "f16", "f32", "f64")
        order = (columns + 16) * (targets[1] if problem.name == "softmax" else 1)
        is_small = rows * order**2 <= SMALL and problem.is_convex()
        on_cpu = not str(self.device).startswith("gpu")
        wants_double = self._wants_table or is_small
        storage = "f64" if self.storage == "auto" and on_cpu and wants_double else self.storage
        robust, clusters = self._sandwich
        data = Data(features, rows, *targets, weights[1], per_row("offset", offset, rows), clusters)
        self._had_offset = data.offsets is not None and bool(data.offsets.any())
        layers = None
        if start is not None:
            (first, biases), *later = start[0]
            first = aligned(first, start[1], self._named_features())
            layers = [(w.tolist(), b.tolist()) for w, b in [(first, biases), *later]]
        # Without a seed, runs still repeat, as those of scikit-learn's default solver do.
        seed, iterations = self.random_state, 1000 if self.max_iter is None else self.max_iter
        settings = Settings(
            problem=problem,
            device=self.device,
            gpu_memory=None if self.gpu_memory is None else str(self.gpu_memory),
            threads=threads(self.n_jobs),
            storage=storage,
            summary=self._wants_table,
            tolerance=self._tolerance(),
            max_iterations=whole_number("max_iter", iterations, 0),
            seed=0 if seed is None else int(check_random_state(seed).randint(2**31 - 1)),
            start=layers,
            robust=robust,
        )
        settings = self._with_limits(settings, X, columns)
        self._had_bounds = settings.lower_bounds is not None or settings.upper_bounds is not None
        return data, settings

    def _with_limits(self, settings: Settings, X: Any, features: int) -> Settings:
        """Return the settings with the bounds and the penalty factor of each feature."""
        if not isinstance(self.positive, Integral | np.bool_) or self.positive not in (0, 1):
            raise ValueError(f"positive must be True or False, not {self.positive!r}")
        given = self.lower_bounds, self.upper_bounds, self.penalty_factor
        if not self.positive and all(one is None for one in given):
            return settings
        layout = layout_of(X, self._encoding, features)
        factors, lower, upper = limits(self.positive, *given, layout)
        return settings._replace(penalty_factors=factors, lower_bounds=lower, upper_bounds=upper)

    def _tolerance(self) -> float:
        return min(number("tol", self.tol), self._loosest_gap) or TIGHTEST

    def _solve(self, data: Data, settings: Settings) -> list[Result]:
        """Return one fit, or one for each output of a model whose outputs are fitted apart."""
        return solve(data, settings, self._strengths(data.total_weight()))

    def _remember(self, given: tuple[Any, Any, Any, Any], results: list[Result]) -> None:
        """See the arguments of `fit`, and its results."""

    def _record(self, results: list[Result]) -> None:
        each_layer = zip(*(result["layers"] for result in results), strict=True)
        self._set_layers(
            [
                (np.vstack([w for w, _ in parts]), np.concatenate([b for _, b in parts]))
                for parts in each_layer
            ]
        )
        worst = worst_of(results)
        self.trace_: dict[str, Floats] = worst["trace"]
        self.status_: str = worst["status"]
        self.objective_: float = sum(result["objective"] for result in results)
        gaps, kinds = ([result[key] for result in results] for key in ("gap", "gap_kind"))
        self.gap_: float | None = None if None in kinds else max(gaps)
        kind = "estimated" if "estimated" in kinds else "proved"
        self.gap_kind_: str | None = None if None in kinds else kind
        self.n_passes_: float = sum(result["passes"] for result in results) / len(results)
        self.solve_seconds_: float = sum(result["solve_seconds"] for result in results)
        stages = (stage for result in results for stage in result["route"])
        self.route_: list[str] = list(dict.fromkeys(stages))
        self.device_: str = worst["device"]
        if self.verbose:
            tell_trace(self.trace_)
        self._warn_of("the fit", results)

    def _warn_of(self, subject: str, results: list[Result]) -> None:
        """Pass on the notices of some fits, and say what to do if one did not converge."""
        # Of notices that differ only in their figures, one is enough.
        each = (notice for result in results for notice in result["notices"])
        notices = {re.sub(r"\d[\d.e+-]*", "", notice): notice for notice in each}.values()
        causes = [in_our_words(notice) for notice in notices]
        # Only `epochs` sets a limit on passes. With tol=0, the limit of rounding is what was asked.
        as_asked = ["converged", "early_stop", "max_passes"]
        if self.tol == 0 and not any(notice.endswith(NO_MINIMUM) for notice in notices):
            as_asked.append("precision_limit")
        if short := [result for result in results if result["status"] not in as_asked]:
            worst = worst_of(short)
            parts = [f"{subject} did not converge ({worst['status']})", *causes]
            warn("; ".join([*parts, self._remedy(worst)]), ConvergenceWarning)
        else:
            for cause in causes:
                warn(cause, RuntimeWarning)

    def _remedy(self, result: Result) -> str:
        if any(notice.endswith(NO_MINIMUM) for notice in result["notices"]):
            return self._remedies[0]
        remedies = ["raise max_iter"] if result["status"] == "max_iter" else []
        if self.storage in ("f16", "f32"):
            remedies.append('use storage="auto", which can turn to float64')
        if remedies:
            return ", or ".join(remedies)
        if result["device"] == "gpu":
            return 'use device="cpu", which has float64'
        return self._remedies[self._is_penalised()]


def worst_of(results: list[Result]) -> Result:
    return max(results, key=lambda one: (one["status"] != "converged", one["iterations"]))


def in_our_words(notice: str) -> str:
    """Return a native notice with the names that its remedies have in Python."""
    return notice.removesuffix(NO_MINIMUM).replace("the storage auto", 'storage="auto"')


def threads(n_jobs: Any) -> int:
    """Return the most threads to use, with 0 for all. As in joblib, -2 leaves one core free."""
    if n_jobs is None or n_jobs == -1:
        return 0
    count = whole_number("n_jobs", abs(n_jobs), 1)
    return count if n_jobs > 0 else max((os.cpu_count() or 1) + 1 - count, 1)


def tell_trace(trace: dict[str, Floats]) -> None:
    print("iteration    seconds     passes          objective")
    rows = zip(trace["seconds"], trace["passes"], trace["objective"], strict=True)
    for at, (seconds, passes, objective) in enumerate(rows):
        print(f"{at:9} {seconds:10.4f} {passes:10.1f} {objective:18.10g}")
