"""The manual's code runs and prints what it says, its links resolve and its commands succeed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import cvxgame as cg
from cvxgame.cli._main import main

matplotlib.use("Agg")

ROOT = Path(__file__).parents[2]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *MANUAL]
FENCE = re.compile(r"^```([\w{}]*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A comment on a `print` that opens with a value gives the values printed, and may go on.
PROMISE = re.compile(r"print\(.*\)\s+# ((?:[-\d\[(]|True|False).*)")
OUTSIDE_FILE = re.compile(r"\w\.[A-Za-z]\w*$")


def label(page):
    return page.relative_to(ROOT).as_posix()


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, *languages):
    """Each block's first line, counted from 0, and its text."""
    text = read(page)
    found = [match for match in FENCE.finditer(text) if match[1] in languages]
    return [(text.count("\n", 0, match.start(2)), match[2]) for match in found]


def values(text):
    found = re.findall(r"True|False|-?\d+\.?\d*(?:e[-+]?\d+)?", text)
    return [word if word.isalpha() else float(word) for word in found]


def script(page):
    """The page's Python, on the lines that it has in the page."""
    source = ""
    for line, code in blocks(page, "python"):
        source += "\n" * (line - source.count("\n")) + code
    return source


@pytest.mark.parametrize("page", [page for page in PAGES if script(page)], ids=label)
def test_python_blocks_run_and_print_what_they_say(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    source = script(page)
    if '__name__ == "__main__"' in source:  # it starts processes, which import it again
        Path("page.py").write_text(source, encoding="utf-8")
        subprocess.run([sys.executable, "page.py"], check=True, timeout=600)
        return

    printed = {}

    def record(*items, **_):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, items))

    try:
        exec(compile(source, str(page), "exec"), {"__name__": "page", "print": record})
    finally:
        plt.close("all")
    for number, line in enumerate(source.splitlines(), start=1):
        if promise := PROMISE.match(line):
            seen = values(printed[number])
            assert seen, f"{label(page)}:{number} prints no value"
            assert seen == values(promise[1])[: len(seen)], f"{label(page)}:{number}"


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    found = re.findall(r"\]\(([^)\s]+)\)", text) + re.findall(r'<img src="([^"]+)"', text)
    return [link for link in found if "://" not in link]


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_relative_links_resolve(page):
    broken = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"&& (pytest.*?) *#", read(ROOT / "README.md"))
    assert command in read(ROOT / ".ci" / "run").splitlines()


def test_the_site_has_every_public_name():
    pages = " ".join(map(read, (ROOT / "docs" / "api").glob("*.rst")))
    assert set(re.findall(r"auto(?:class|function|exception):: cvxgame\.(\w+)", pages)) >= {
        name for name in cg.__all__ if not name.startswith("_")
    }


def commands():
    """The documented `cvxgame` commands that need no scheduler, and no file from elsewhere."""
    found = set()
    for page in PAGES:
        for _, code in blocks(page, "sh", "bash"):
            for line in code.replace("\\\n", " ").splitlines():
                for part in re.split(r"&&|\|", line.partition(" #")[0]):
                    words = shlex.split(part) if part.split()[:1] == ["cvxgame"] else []
                    files = filter(OUTSIDE_FILE.search, words)
                    is_remote = any(word.startswith("--scheduler") for word in words)
                    if words and not is_remote and all((ROOT / name).is_file() for name in files):
                        found.add(shlex.join(words))
    return sorted(found)


def test_commands_are_found():
    assert {"cvxgame ev", "cvxgame solve examples/cournot.py"} <= set(commands())


@pytest.mark.parametrize("command", commands())
def test_documented_commands_succeed(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = [str(ROOT / w) if OUTSIDE_FILE.search(w) else w for w in shlex.split(command)[1:]]
    try:
        status = main(words)
    except SystemExit as stop:  # from --help
        status = stop.code
    output = capsys.readouterr()
    assert status == 0, output.out + output.err
    assert output.out
