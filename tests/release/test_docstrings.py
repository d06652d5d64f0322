"""Every public function says what it takes and returns, and has an example that runs."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import ecflow
from ecflow.accessor import EcflowAccessor, TableAccessor
from ecflow.detectors.table import RECIPES

NAMED = {name: getattr(ecflow, name) for name in ecflow.__all__}
FUNCTIONS = {name: value for name, value in NAMED.items() if inspect.isfunction(value)}
CLASSES = {
    n: value for n, value in NAMED.items() if inspect.isclass(value) and not issubclass(value, Exception)
}
METHODS = {name: getattr(EcflowAccessor, name) for name in vars(EcflowAccessor) if name[0] != "_"}
METHODS |= {f"table.{name}": own for name, own in vars(TableAccessor).items() if name[0] != "_"}
# The other methods carry the examples of the functions behind them.
WITH_EXAMPLES = METHODS | FUNCTIONS | CLASSES


def section(function, heading):
    found = re.search(rf"^{heading}:\n((?: +.*\n|\n)+)", inspect.getdoc(function) + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("function", [*FUNCTIONS.values(), *METHODS.values()], ids=[*FUNCTIONS, *METHODS])
def test_every_argument_and_the_result_are_described(function):
    signature = inspect.signature(function)
    described = re.findall(r"^    \**(\w+): \S", section(function, "Args"), re.MULTILINE)
    assert sorted(described) == sorted(signature.parameters.keys() - {"self"})
    assert signature.return_annotation in (None, "None") or section(function, "Returns").strip()


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "files"))
    names, said = {"ecflow": ecflow, "np": np, "xr": xr}, []
    example = doctest.DocTestParser().get_doctest(
        section(WITH_EXAMPLES[name], "Example"), names, name, None, 0
    )
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=said.append)
    pyplot.close("all")
    assert tried and not failed, "".join(said)


def test_the_help_of_detect_lists_the_detectors():
    introduction = inspect.getdoc(ecflow.detect).partition("Args:")[0]
    assert RECIPES.keys() <= set(re.findall(r"[\w-]+", introduction))


@pytest.mark.parametrize("name", sorted(METHODS.keys() & FUNCTIONS.keys()))
def test_a_method_shows_the_signature_of_its_function(name):
    method, function = getattr(xr.Dataset().ecflow, name), FUNCTIONS[name]
    assert [*inspect.signature(method).parameters.values()] == [
        *inspect.signature(function).parameters.values()
    ][1:]


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r":: ecflow\.(\w+)$", (Path(__file__).parents[2] / "docs" / "api.md").read_text(), re.M
    )
    assert sorted(listed) == sorted(NAMED.keys() - {"__version__"})
