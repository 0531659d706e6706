"""The examples in the manual run, and print what it shows, but for their figures."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "python/README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(console|python)\n(.*?)^```", page.read_text(), re.S | re.M)


def words(text):
    """Times, threads and the last digits of a fit differ between machines."""
    lines = [line for line in text.splitlines() if not line.startswith("device")]
    return re.sub(r"-?\d[\d.e+-]*", "0", " ".join(lines)).split()


def test_the_tutorial_gives_few_warnings_and_each_at_a_line_of_its_own(monkeypatch, recwarn):
    monkeypatch.chdir(ROOT / "docs/data")
    blocks = (text for kind, text in examples(ROOT / "docs/tutorial.md") if kind == "python")
    exec(compile(next(blocks), "tutorial", "exec"), {})
    assert {warning.filename for warning in recwarn} == {"tutorial"}
    assert len(recwarn) == len({warning.lineno for warning in recwarn}) <= 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "docs/data", tmp_path / "data"))
    built = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"), "release")
    monkeypatch.setenv("PATH", str(built), prepend=os.pathsep)
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(text, names)
            continue
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
            found = subprocess.check_output(
                command, shell=True, stderr=subprocess.STDOUT, text=True, timeout=120
            )
            assert words(found) == words(shown), command
