"""Runs the installed scikit-learn's own tests, with astr's estimators in place of their namesakes.

Each test that fails must be listed with its reason in `sklearn_failures.toml`, and each entry there
must still fail. Arguments go to pytest, as in `-k ridge`.
"""

import inspect
import re
import sys
import tempfile
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import astr
import pytest
import sklearn
from sklearn import linear_model, neural_network, svm

FILES = [
    "linear_model/_glm/tests/test_glm.py",
    "linear_model/tests/test_base.py",
    "linear_model/tests/test_common.py",
    "linear_model/tests/test_coordinate_descent.py",
    "linear_model/tests/test_logistic.py",
    "linear_model/tests/test_ridge.py",
    "linear_model/tests/test_sparse_coordinate_descent.py",
    "neural_network/tests/test_mlp.py",
    "svm/tests/test_sparse.py",
    "svm/tests/test_svm.py",
]


def swap_estimators() -> re.Pattern[str]:
    """Put ours into scikit-learn's public modules, and return a pattern of their names."""
    swapped = []
    for module in (linear_model, neural_network, svm):
        for name in set(astr.__all__) & set(module.__all__):
            setattr(module, name, getattr(astr, name))
            swapped.append(name)
    return re.compile(rf"\b({'|'.join(swapped)})\b")


class Verdicts:
    """A pytest plugin that keeps the tests which name one of our estimators, and notes failures."""

    def __init__(self, names: re.Pattern[str]) -> None:
        self.names = names
        self.passed = 0
        self.failures: dict[str, str] = {}

    def concerns_us(self, item: Any) -> bool:
        source, scope = inspect.getsource(item.function), vars(item.module)
        helpers = (scope.get(word) for word in set(re.findall(r"\w+", source)))
        own = [one for one in helpers if getattr(one, "__module__", None) == item.module.__name__]
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
        shown = [getattr(one, "__name__", type(one).__name__) for one in parameters]
        body = source[source.index("def ") :]
        texts = [body, *shown, *(inspect.getsource(one) for one in own if inspect.isfunction(one))]
        return any(self.names.search(text) for text in texts)

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = filter(self.concerns_us, items)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            message = " ".join(str(crash.message if crash else report.longrepr).split())
            self.failures[report.nodeid.rpartition("/tests/")[2]] = message
        self.passed += report.passed and report.when == "call"


def main() -> int:
    verdicts, root = Verdicts(swap_estimators()), Path(sklearn.__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        options = ["-p", "no:cacheprovider", "--basetemp", folder, "--rootdir", str(root)]
        quiet = ["-q", "--tb=line", "--no-summary", "--disable-warnings"]
        files = [str(root / name) for name in FILES]
        status = pytest.main([*options, *quiet, *files, *sys.argv[1:]], plugins=[verdicts])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return int(status)

    listed = tomllib.loads(Path(__file__).with_name("sklearn_failures.toml").read_text())
    entries = [(test, entry) for entry in listed["failures"] for test in entry["tests"]]
    counts: Counter[str] = Counter()
    used, unlisted = set(), []
    for failure, message in verdicts.failures.items():
        name = failure.partition("::")[2].partition("[")[0]
        excuses = (
            own for test, own in entries if test == name and re.search(own["message"], message)
        )
        if (entry := next(excuses, None)) is None:
            unlisted.append(f"{failure}: {message[:300]}")
        else:
            counts[entry["reason"]] += 1
            used.add((name, entry["reason"]))
    is_whole = len(sys.argv) == 1
    stale = [test for test, own in entries if is_whole and (test, own["reason"]) not in used]
    print(f"Of scikit-learn {sklearn.__version__}'s tests, {verdicts.passed} pass. These fail:")
    print(*(f"{count:5}  {reason}" for reason, count in counts.most_common()), sep="\n")
    print(*(f"NOT LISTED {failure}" for failure in unlisted), sep="\n")
    print(*(f"LISTED, BUT PASSES {test}" for test in stale), sep="\n")
    return int(bool(unlisted or stale))


if __name__ == "__main__":
    sys.exit(main())
