"""Bring the lessons into the site, and keep working the links that were written for the repository.

The pages link to `../examples/feeder.py` and the like, so that they read well as plain Markdown.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

EXAMPLES = Path(__file__).parents[2] / "examples"
_ON_THE_SITE = {
    r"\]\(\.\./examples/lessons/": "](lessons/",
    r"\]\(\.\./examples/README\.md[^)]*\)": "](gallery/index.rst)",
    r"\]\(\.\./examples/(?!paper_figures)(\w+)\.py\)": r"](gallery/\1.rst)",
}


def gallery_order(filename: str) -> int:
    """The order in which `examples/README.md` lists the examples."""
    return (EXAMPLES / "README.md").read_text(encoding="utf-8").index(f"({Path(filename).name})")


def _copy_lessons(app: Sphinx) -> None:
    shutil.copytree(
        EXAMPLES / "lessons",
        app.srcdir / "lessons",
        ignore=shutil.ignore_patterns(".*"),
        dirs_exist_ok=True,
    )


def _redirect_links(app: Sphinx, name: str, source: list[str]) -> None:
    for link, target in _ON_THE_SITE.items():
        source[0] = re.sub(link, target, source[0])


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", _copy_lessons)
    app.connect("source-read", _redirect_links)
    return {"parallel_read_safe": True}
