"""Warnings that point at the caller's own line."""

import inspect
import re
import warnings

# A fit may be called through a pipeline or a search, whose lines would tell the user nothing.
LIBRARIES = (__package__, "sklearn", "joblib")
# The notices about frames that were given, without their counts.
TOLD: set[str] = set()


def libraries_at_work() -> list[str]:
    """Return the module of each call from the one that asks up to the user's own, without that."""
    frame, modules = inspect.currentframe(), []
    while frame is not None and (frame := frame.f_back) is not None:
        name = str(frame.f_globals.get("__name__"))
        if name.partition(".")[0] not in LIBRARIES or ".tests." in name:
            break
        modules.append(name)
    return modules


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    warnings.warn(message, category, stacklevel=len(libraries_at_work()) + 1)


def tell(*notices: str) -> None:
    """Give notices about a frame as one warning, which the folds of a search do not repeat."""
    kinds = {re.sub(r"\d+", "", notice) for notice in notices}
    in_search = any(name.startswith("sklearn.model_selection") for name in libraries_at_work())
    if notices and not (in_search and kinds <= TOLD):
        warn("; ".join(notices))
    TOLD.update(kinds)
