"""Imports point one way, as docs/architecture.md says, and the package ships whole."""

import ast
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# From the top down. A name stands for a module or a package, and the longest match counts.
LAYERS = [
    ["models"],
    ["__init__", "__main__", "cli", "plot", "_game", "_equilibria", "_formulas"],
    ["_certify", "_analysis", "_design"],
    ["_coordinator"],
    ["_methods"],
    ["_agents"],
    ["_interior", "_convexity"],
    ["_executors", "_diagnose", "_reduce"],
    ["_compile"],
    ["_solvers", "_problems"],
    ["_result"],
    ["_model"],
    ["_base"],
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


def imports(module):
    """The project's modules that this one imports, also in functions and for types alone."""
    package, names = f"cvxgame.{module}".rpartition(".")[0], []
    for node in ast.walk(ast.parse(SOURCES[module].read_bytes())):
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
    assert ("_game", "_analysis.report") in found  # an import inside a function
    assert ("models.ev.__init__", "models.ev._fleet") in found  # a relative one
    return found


def test_no_import_points_up(edges):
    assert not [(module, other) for module, other in edges if depth(other) < depth(module)]


def test_no_import_closes_a_circle_not_even_a_deferred_one():
    graph = {module: imports(module) for module in SOURCES}
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("_executors.base") < order.index("_executors.cluster")


def test_packages_of_one_layer_do_not_import_each_other(edges):
    pairs = {(module.split(".")[0], other.split(".")[0]) for module, other in edges}
    assert not [(a, b) for a, b in pairs if a != b and DEPTH[a] == DEPTH[b] > 1]


def test_models_use_the_public_interface(edges):
    allowed = ("models", "__init__", "cli.__init__", "plot", "_base.files", "_base.silence")
    used = {other for module, other in edges if within(module, "models")}
    assert not [other for other in used if not any(within(other, name) for name in allowed)]


def test_the_certificate_uses_no_method_and_no_kernel(edges):
    barred = ("_methods", "_coordinator", "_agents", "_solvers.kernels")
    used = {other for module, other in edges if within(module, "_certify")}
    assert not [other for other in used if any(within(other, name) for name in barred)]


def test_the_cvxpy_problems_reach_nothing_of_the_compiler(edges):
    reached = {module for module in SOURCES if within(module, "_problems")}
    while more := {other for module, other in edges if module in reached} - reached:
        reached |= more
    assert "_model.groups" in reached
    assert not [module for module in reached if within(module, "_compile")]


def test_importing_cvxgame_loads_no_heavy_library():
    code = "import sys, cvxgame; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "cvxpy" in loaded
    assert not loaded & HEAVY


def test_every_folder_is_a_package_and_the_type_marker_is_shipped():
    assert all((path.parent / "__init__.py").is_file() for path in SOURCES.values())
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert "py.typed" in settings["package-data"]["cvxgame"]
    assert (ROOT / "cvxgame" / "py.typed").is_file()


def test_no_threshold_stands_bare_in_a_function():
    """Apart from halves and small whole numbers, and from pictures and random test points."""

    def bare(node):
        is_draw = isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".uniform")
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            is_plain = node.value in (0, 0.5, 1, 2) or (type(node.value) is int and node.value < 13)
            return [] if is_plain else [node.lineno]
        return [] if is_draw else [n for child in ast.iter_child_nodes(node) for n in bare(child)]

    found = {
        (module, line)
        for module, path in SOURCES.items()
        if not any(within(module, name) for name in ("models", "plot", "cli"))
        for function in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(function, ast.FunctionDef)
        for statement in [function.args, *function.body]
        for line in bare(statement)
    }
    assert not found
