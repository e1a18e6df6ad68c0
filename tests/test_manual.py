"""The examples, and the code in the README and the manual, run as they are printed."""

import doctest
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

import lindflow as lf

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'(<!-- not run -->\n)?^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context():
        yield
    pyplot.close("all")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(script):
    runpy.run_path(str(script), run_name="__main__")
    assert Path(f"{script.stem}.png").stat().st_size > 10_000
    assert (ROOT / "docs" / "images" / f"{script.stem}.png").exists()


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda path: path.name)
def test_page(page):
    """A block with a title is a file. In `console` blocks the printed output is checked too."""
    names, flags = {}, doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for skipped, language, title, code in BLOCK.findall(page.read_text()):
        if skipped:
            continue
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert doctest.DocTestRunner(optionflags=flags).run(session, clear_globs=False).failed == 0
            names = session.globs
        elif language == "console":
            for line, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", code, re.MULTILINE):
                done = subprocess.run([sys.executable, "-m", *shlex.split(line)], capture_output=True, text=True)
                assert done.returncode == 0, done.stderr
                assert not expected or doctest.OutputChecker().check_output(expected, done.stdout, flags), done.stdout


def test_the_api_page_lists_every_public_name_and_help_stays_short():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    firsts = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("|"))
    assert set(re.findall(r"`(\w+)", firsts)) == set(lf.__all__) - {"__version__"}
    for name, arguments in re.findall(r"`(\w+)\((.*?)\)`", firsts):
        signature = inspect.signature(getattr(lf, name))
        assert set(arguments.split(", ")) <= {"*", *signature.parameters}, name
        assert len(str(signature)) < 400, name
