"""pandas and polars frames, as the native table encoder takes them. Neither is imported here."""

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from . import _native
from ._job import Features, Weights

SECONDS_PER_DAY = 86_400
MICROSECONDS_PER_DAY = 1e6 * SECONDS_PER_DAY


class Numbers(NamedTuple):
    """NaN is a gap."""

    values: NDArray[np.float64]
    days: bool = False


class Text(NamedTuple):
    """A code past the end of `spellings` is a gap."""

    codes: NDArray[np.uint32]
    spellings: list[str]
    categorical: bool = False


def library(X: Any) -> Any:
    """Return the module that X is a frame of, or None."""
    modules = (sys.modules.get(name) for name in ("pandas", "polars"))
    return next((module for module in modules if module and isinstance(X, module.DataFrame)), None)


def is_pandas(frame: Any) -> bool:
    return bool(library(frame).__name__ == "pandas")


def names(frame: Any) -> list[str]:
    return [str(name) for name in frame.columns]


def is_plain(frame: Any) -> bool:
    """Whether a frame has numbers only, and no gaps."""
    if is_pandas(frame):
        numeric = library(frame).api.types.is_numeric_dtype
        return all(map(numeric, frame.dtypes)) and not frame.isna().to_numpy().any()
    boolean = library(frame).Boolean
    return all(
        (column.dtype.is_numeric() or column.dtype == boolean)
        and not column.has_nulls()
        and not (column.dtype.is_float() and column.is_nan().any())
        for column in frame
    )


def singles(frame: Any) -> list[int]:
    """Return the positions of the columns whose type is float32, or narrower."""
    if not is_pandas(frame):
        return [at for at, dtype in enumerate(frame.dtypes) if dtype == library(frame).Float32]
    types = (getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes)
    return [at for at, dtype in enumerate(types) if dtype in (np.float32, np.float16)]


def durations(frame: Any) -> list[int]:
    """Return the positions of the columns that hold spans of time."""
    if is_pandas(frame):
        return [at for at, dtype in enumerate(frame.dtypes) if dtype.kind == "m"]
    return [at for at, dtype in enumerate(frame.dtypes) if dtype == library(frame).Duration]


def numbers(values: Any, per_day: float | None = None) -> Numbers:
    values = np.ascontiguousarray(values, dtype=np.float64)
    return Numbers(values / per_day, days=True) if per_day else Numbers(values)


def text(codes: Any, values: Any, categorical: bool = False) -> Text:
    # As an unsigned number, the -1 of a gap is past any end.
    return Text(np.asarray(codes).astype(np.uint32), [str(value) for value in values], categorical)


def unsupported(column: Any) -> ValueError:
    return ValueError(
        f"the column {column.name!r} holds nested or binary values ({column.dtype}), "
        "which cannot be features; make plain columns of it, or drop it"
    )


def pandas_cells(pandas: Any, column: Any) -> Numbers | Text:
    types, dtype = pandas.api.types, column.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        return text(column.cat.codes, column.cat.categories, categorical=True)
    if types.is_complex_dtype(dtype):
        raise ValueError(f"Complex data not supported, as in the column {column.name!r}")
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        return numbers(column.to_numpy(np.float64, na_value=np.nan))
    if dtype.kind == "M":
        stamps = pandas.to_datetime(column, utc=True).to_numpy("datetime64[us]")
        return numbers(
            np.where(np.isnat(stamps), np.nan, stamps.view(np.int64)), MICROSECONDS_PER_DAY
        )
    if dtype.kind == "m":
        return numbers((column / pandas.Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan))
    try:
        codes, values = pandas.factorize(column)
    except (TypeError, NotImplementedError):
        raise unsupported(column) from None
    return text(codes, values)


def polars_cells(polars: Any, column: Any) -> Numbers | Text:
    dtype = column.dtype
    if dtype.is_numeric() or dtype == polars.Null:
        return numbers(column.cast(polars.Float64).to_numpy())
    if dtype in (polars.Date, polars.Datetime):
        return numbers(column.dt.epoch("us").to_numpy(), MICROSECONDS_PER_DAY)
    if dtype == polars.Time:
        return numbers(column.to_physical().to_numpy(), 1e3 * MICROSECONDS_PER_DAY)
    if dtype == polars.Duration:
        return numbers(column.dt.total_microseconds().to_numpy() / MICROSECONDS_PER_DAY)
    categorical = dtype in (polars.Categorical, polars.Enum)
    if not categorical and dtype not in (polars.String, polars.Boolean):
        raise unsupported(column)
    column = column.cast(polars.String)
    values = column.drop_nulls().unique(maintain_order=True)
    codes = column.cast(polars.Enum(values)).to_physical().cast(polars.Int64).fill_null(-1)
    return text(codes.to_numpy(), values, categorical)


def cells(frame: Any, columns: Sequence[int]) -> list[Numbers | Text]:
    module = library(frame)
    if module is None:
        return [numbers(frame[:, at]) for at in columns]
    if is_pandas(frame):
        return [pandas_cells(module, frame.iloc[:, at]) for at in columns]
    return [polars_cells(module, frame.to_series(at)) for at in columns]


def find(frame: Any, wanted: Sequence[str]) -> list[int]:
    """Return the position of each wanted column: by its name, or else by that in another case."""
    given = names(frame)
    taken = set(wanted)
    exact = {name: at for at, name in enumerate(given)}
    folded = {name.strip().lower(): at for at, name in enumerate(given) if name not in taken}
    positions = []
    for name in wanted:
        at = exact.get(name, folded.get(name.strip().lower()))
        if at is None or len(exact) < len(given) and given.count(given[at]) > 1:
            raise ValueError(f"the model needs one column named {name!r}")
        positions.append(at)
    return positions


def matrix(parts: Any) -> Any:
    structure, values, shape = parts
    if structure is None:
        return values.reshape(shape)
    offsets, indices = structure
    return sparse.csr_array((values, indices, offsets), shape=shape)


def learn(
    frame: Any, weights: Weights, penalised: bool, intercept: bool
) -> tuple[str, Features, list[str]]:
    """Return the encoding of a training frame, its features, and notices."""
    every = list(range(frame.shape[1]))
    columns = cells(frame, every)
    encoding, parts, notices = _native.learn(names(frame), columns, weights, penalised, intercept)
    inputs, features, firsts = _native.outline(encoding)
    if inputs != every or len(features) != len(every):
        moved = "the entries of coef_ do not line up with the columns: see get_feature_names_out()"
        notices[:1] = ["; ".join([*notices[:1], moved])]
    narrow = np.array(firsts, int)[np.isin(inputs, singles(frame))].tolist()
    return encoding, Features(matrix(parts), narrow), notices


def encode(
    encoding: str, frame: Any, columns: Sequence[int], in_seconds: bool
) -> tuple[Any, list[str]]:
    """Return the features of new rows, and notices. `columns` are where the inputs stand."""
    spans = durations(frame) if in_seconds and library(frame) else []
    given = [
        numbers(own[0] * SECONDS_PER_DAY) if at in spans else own
        for at, own in zip(columns, cells(frame, columns), strict=True)
    ]
    parts, notices = _native.encode(encoding, given)
    return matrix(parts), notices
