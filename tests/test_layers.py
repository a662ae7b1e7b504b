"""Imports point one way, as docs/architecture.md says, and the package ships whole."""

import ast
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# From the top down. A name stands for a module or a package, and the longest match counts.
LAYERS = [
    ["models"],
    ["__init__", "__main__", "_cli", "cli", "plot", "_game"],
    ["_certify", "_analysis"],
    ["_coordinator", "_assembly", "_methods", "_flows"],
    ["_responses", "_cluster", "_cluster_host"],
    ["_compile"],
    ["_solvers", "_problems"],
    ["_arguments", "_declaration", "_groups", "_data", "_describe", "_result", "_storage"],
    ["_atoms", "_symbols", "_identity"],
    ["_sets", "_arrays", "_files", "_errors"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
HEAVY = {"pandas", "matplotlib", "networkx", "numba", "dask", "distributed", "openpyxl", "tqdm"}


def module_name(path):
    """Without the leading `cvxgame`."""
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("cvxgame.")


SOURCES = {module_name(p): p for top in ("cvxgame", "models") for p in (ROOT / top).rglob("*.py")}


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def depth(module):
    matches = [name for name in DEPTH if within(module, name)]
    assert matches, f"{module} has no layer: add it here and to docs/architecture.md"
    return DEPTH[max(matches, key=len)]


def statements(node, deferred):
    """With `deferred`, also those in functions and under `if TYPE_CHECKING`."""
    for child in ast.iter_child_nodes(node):
        is_typing = isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)
        if deferred or not (is_typing or isinstance(child, ast.FunctionDef)):
            yield child
            yield from statements(child, deferred)


def imports(module, deferred=True):
    """The project's modules that this one imports."""
    package, names = f"cvxgame.{module}".rpartition(".")[0], []
    for node in statements(ast.parse(SOURCES[module].read_bytes()), deferred):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{origin}.{alias.name}" for alias in node.names]
    found = set()
    for parts in (name.split(".")[1:] for name in names if within(name, "cvxgame")):
        choices = (parts, [*parts, "__init__"], parts[:-1], [*parts[:-1], "__init__"])
        found.add(next(name for name in map(".".join, choices) if name in SOURCES))
    return found


@pytest.fixture(scope="module")
def edges():
    found = [(module, other) for module in SOURCES for other in imports(module)]
    assert ("_game", "_certify.verify") in found  # an import inside a function
    assert ("models.ev.__init__", "models.ev._fleet") in found  # a relative one
    return found


def test_no_import_points_up(edges):
    assert not [(module, other) for module, other in edges if depth(other) < depth(module)]


def test_modules_load_without_a_cycle():
    graph = {module: imports(module, deferred=False) for module in SOURCES}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("_errors") < order.index("_game")


def test_models_use_the_public_interface(edges):
    allowed = ("models", "__init__", "cli", "plot", "_files")
    used = {other for module, other in edges if within(module, "models")}
    assert not [other for other in used if not any(within(other, name) for name in allowed)]


def test_the_certificate_uses_no_method_and_no_kernel(edges):
    barred = ("_methods", "_coordinator", "_flows", "_responses.box", "_responses.responder")
    used = {other for module, other in edges if within(module, "_certify")}
    assert not [other for other in used if any(within(other, name) for name in barred)]


def test_the_cvxpy_problems_reach_nothing_of_the_compiler(edges):
    reached = {module for module in SOURCES if within(module, "_problems")}
    while more := {other for module, other in edges if module in reached} - reached:
        reached |= more
    assert "_groups" in reached
    assert not [module for module in reached if within(module, "_compile")]


def test_importing_cvxgame_loads_no_heavy_library():
    code = "import sys, cvxgame; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "cvxpy" in loaded
    assert not loaded & HEAVY


def test_every_package_and_the_type_marker_are_shipped():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    packages = {f"cvxgame.{module}".rpartition(".")[0] for module in SOURCES}
    assert set(settings["packages"]) == packages
    assert "py.typed" in settings["package-data"]["cvxgame"]
    assert (ROOT / "cvxgame" / "py.typed").is_file()
