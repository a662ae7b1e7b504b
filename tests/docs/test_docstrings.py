"""Every public name has a docstring that covers its arguments, and every example in one runs."""

import dataclasses
import doctest
import functools
import importlib
import importlib.util
import inspect
import re

import matplotlib
import pytest
from matplotlib import pyplot

import cvxgame as cg
from cvxgame._analysis.findings import OperatorReport, Statement, TheoryReport
from cvxgame._design.result import Trial, Trials
from cvxgame._result.history import History

MODULES = [
    "cvxgame",
    "cvxgame.cli",
    "cvxgame.plot",
    *(f"cvxgame.models.{name}" for name in ("ev", "markets", "route", "traffic")),
]
# Public methods return these, although no module exports them.
RETURNED = [History, OperatorReport, Statement, TheoryReport, Trial, Trials]
# Only the library calls these constructors.
BUILT_BY_A_GAME = [cg.Derivative, cg.Potential]


def is_ours(item):
    return getattr(item, "__module__", "").startswith("cvxgame")


def members(kind):
    """The public methods and properties, also those inherited from a private base class."""
    for base in filter(is_ours, reversed(kind.__mro__)):
        for name, member in vars(base).items():
            is_property = isinstance(member, property | functools.cached_property)
            if not name.startswith("_") and (is_property or inspect.isfunction(member)):
                yield name, member


def exported(module):
    """The module's classes and functions, and its other names."""
    module = importlib.import_module(module)
    found = {name: getattr(module, name) for name in module.__all__}
    constants = [name for name, item in found.items() if not callable(item)]
    return {name: item for name, item in found.items() if callable(item)}, constants


def public(module):
    found = exported(module)[0]
    if module == "cvxgame":
        found |= {kind.__name__: kind for kind in RETURNED}
    for name, item in list(found.items()):
        if inspect.isclass(item):
            found |= {f"{name}.{part}": member for part, member in members(item)}
    return found


def section(item, title):
    text = inspect.cleandoc(item.__doc__ or "")
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def entries(item, title):
    heads = re.findall(r"^\S.*", section(item, title), re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


def fields(item):
    if dataclasses.is_dataclass(item):
        return {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
    return set(getattr(item, "_fields", ()))


def arguments(item):
    if inspect.isclass(item):
        if fields(item) or item in BUILT_BY_A_GAME or not is_ours(item.__init__):
            return set()
        item = item.__init__
    return set(inspect.signature(item).parameters) - {"self"} if callable(item) else set()


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_has_a_docstring(module):
    # A dataclass or a named tuple without a docstring gets its signature as one.
    lacking = [
        name
        for name, item in public(module).items()
        if not item.__doc__ or item.__doc__.startswith(f"{name}(")
    ]
    assert not lacking
    for constant in exported(module)[1]:
        assert f".. data:: {constant}\n" in importlib.import_module(module).__doc__


@pytest.mark.parametrize("module", MODULES)
def test_every_argument_and_field_is_described(module):
    for name, item in public(module).items():
        described = entries(item, "Parameters")
        if item is cg.Coordinator:  # one entry lists the options that it shares with `solve`
            listed = re.findall(r"`(\w+)`", section(item, "Parameters").split("**options")[1])
            described = described - {"options"} | set(listed)
        assert described == arguments(item), name
        assert fields(item) <= entries(item, "Attributes"), name


@pytest.mark.parametrize("module", MODULES)
def test_classes_functions_and_methods_with_arguments_have_examples(module):
    lacking = [
        name
        for name, item in public(module).items()
        if ("." not in name or arguments(item)) and ">>>" not in section(item, "Examples")
    ]
    assert not lacking


@pytest.mark.parametrize("module", MODULES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    parser, runner, report = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False), []
    for name, item in public(module).items():
        if name == "Equilibrium.to_xarray" and not importlib.util.find_spec("xarray"):
            continue
        # Each example has its own folder and no globals, so that none relies on another.
        (folder := tmp_path / name).mkdir(exist_ok=True)
        monkeypatch.chdir(folder)
        example = parser.get_doctest(item.__doc__ or "", {}, f"{module}.{name}", None, 0)
        try:
            runner.run(example, out=report.append)
        finally:
            pyplot.close("all")
    assert runner.tries
    assert not runner.failures, "".join(report)
