"""The bounds on the weights and their shares of the penalty, as a number for each feature."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _frames, _native
from ._job import Floats

# The native code takes no factor above this, and no weight that must be this far from 0.
LARGEST = 1e100


class Layout(NamedTuple):
    """How the columns of X became features."""

    features: int
    # For a frame, the name of each feature, and each column's name with its features.
    names: list[str] | None = None
    columns: list[tuple[str, range]] | None = None

    def describe(self, feature: int) -> str:
        return f"column {feature}" if self.names is None else repr(self.names[feature])


def layout_of(X: Any, encoding: str | None, features: int) -> Layout:
    if _frames.library(X) is None:
        return Layout(features)
    columns = _frames.names(X)
    if encoding is None:
        inputs, names, firsts = list(range(features)), columns, list(range(features))
    else:
        inputs, names, firsts = _native.outline(encoding)
    spans = dict(zip(inputs, map(range, firsts, [*firsts[1:], features]), strict=True))
    # A column that the encoding left out has no features.
    return Layout(features, names, [(c, spans.get(at, range(0))) for at, c in enumerate(columns)])


def as_numbers(parameter: str, given: Any) -> Floats:
    try:
        if np.asarray(given).dtype.kind not in "biufO":
            raise TypeError
        numbers = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{parameter} must hold numbers, not {given!r}") from None
    if np.isnan(numbers).any():
        raise ValueError(f"{parameter} must hold numbers, not NaN or None")
    return numbers


def is_by_name(given: Any, layout: Layout) -> bool:
    """A Series counts as an array if its index is only 0, 1, 2 and so on, and names no columns."""
    if isinstance(given, Mapping) or not hasattr(given, "keys"):
        return isinstance(given, Mapping)
    keys, columns = list(given.keys()), dict(layout.columns or [])
    return keys != list(range(len(keys))) or all(str(key) in columns for key in keys)


def by_name(parameter: str, given: Any, usual: float, layout: Layout) -> Floats:
    """A column's number goes to all its features, but for those that are named themselves."""
    if layout.names is None or layout.columns is None:
        raise ValueError(f"{parameter} is given by name, so X must be a frame")
    named = {str(key): as_numbers(parameter, value) for key, value in given.items()}
    if any(value.ndim for value in named.values()):
        raise ValueError(f"{parameter} takes one number for each name")
    columns = dict(layout.columns)
    if unknown := sorted(named.keys() - columns.keys() - set(layout.names)):
        raise ValueError(
            f"{parameter} names {unknown[0]!r}, which is neither a column of X nor a feature; "
            f"the features are {', '.join(layout.names[:20])}{', ...' * (layout.features > 20)}"
        )
    numbers = np.full(layout.features, usual)
    for column, span in layout.columns:
        numbers[span] = named.get(column, usual)
    for at, name in enumerate(layout.names):
        numbers[at] = named.get(name, numbers[at])
    return numbers


def by_position(parameter: str, numbers: Floats, layout: Layout) -> Floats:
    if numbers.ndim == 0:
        return np.full(layout.features, numbers)
    widths = [len(span) for _, span in layout.columns or []]
    is_for_columns = layout.columns is not None and numbers.shape == (len(widths),)
    is_for_features = numbers.shape == (layout.features,)
    if is_for_columns and is_for_features and set(widths) != {1}:
        raise ValueError(
            f"{parameter} could be meant for the columns of X or for their features, which are as "
            "many but do not line up; give a dict by name"
        )
    if is_for_columns:
        return np.repeat(numbers, widths)
    if not is_for_features:
        wanted = f"{len(widths) or layout.features} columns of X"
        if widths and len(widths) != layout.features:
            wanted += f" or of their {layout.features} features"
        raise ValueError(
            f"{parameter} has shape {numbers.shape}; give one number, "
            f"or one for each of the {wanted}"
        )
    return numbers


def per_feature(parameter: str, given: Any, usual: float, layout: Layout) -> Floats:
    """Return a number for each feature. Those that are given none take the usual one."""
    if given is None:
        return np.full(layout.features, usual)
    if is_by_name(given, layout):
        return by_name(parameter, given, usual, layout)
    return by_position(parameter, as_numbers(parameter, given), layout)


def limits(
    positive: Any, lower_bounds: Any, upper_bounds: Any, penalty_factor: Any, layout: Layout
) -> tuple[Floats | None, Floats | None, Floats | None]:
    """Return the factors, the lower bounds and the upper ones, or None for any that do nothing."""
    factors = per_feature("penalty_factor", penalty_factor, 1.0, layout)
    lower = per_feature("lower_bounds", lower_bounds, -np.inf, layout)
    upper = per_feature("upper_bounds", upper_bounds, np.inf, layout)
    lower = np.maximum(lower, 0.0) if positive else lower
    if (is_wrong := (factors < 0) | (factors > LARGEST)).any():
        at = int(is_wrong.argmax())
        raise ValueError(
            f"penalty_factor must be from 0 to {LARGEST}, "
            f"but is {factors[at]} for {layout.describe(at)}"
        )
    if (is_wrong := (lower > upper) | (lower >= LARGEST) | (upper <= -LARGEST)).any():
        at = int(is_wrong.argmax())
        raise ValueError(
            f"{'positive=True, ' if positive else ''}lower_bounds and upper_bounds leave no weight "
            f"for {layout.describe(at)}: it would be from {lower[at]} to {upper[at]}"
        )
    return (
        factors if (factors != 1).any() else None,
        lower if np.isfinite(lower).any() else None,
        upper if np.isfinite(upper).any() else None,
    )
