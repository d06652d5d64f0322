"""Rules of the layout beyond those of `lint-imports`. Each of both kinds is shown to catch a breach."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ecflow

ROOT = Path(ecflow.__file__).parent.parent
# dask's graphs, and the parts of other libraries that they do not count as their interface.
DASK_INTERNALS = re.compile(
    r"(dask\.(task_spec|highlevelgraph|delayed|core|local|array\.core)|da\.core)(\..*)?"
    r"|.*\.(dask|__dask_\w+|to_delayed)"
)
PRIVATE = re.compile(
    r"(xarray|xr)\.(core|conventions)\b.*|numba\.core\b.*"
    r"|(?!self\.|cls\.)[\w.]+\._[a-z][\w.]*|.*\.(__pyx\w+|_[a-zA-Z]\w*)"
)
NAMED_TUPLE_METHODS = {"_asdict", "_replace", "_fields"}
NUMBA_PRIVATE_OPTION = "_nrt"


def parsed(sources):
    return {path: ast.parse(text) for path, text in sources.items()}


@pytest.fixture(scope="module")
def package():
    files = (ROOT / "ecflow").rglob("*.py")
    return parsed({file.relative_to(ROOT).as_posix(): file.read_text("utf-8") for file in files})


def imports(tree):
    """Dotted names, wherever in the module they are imported."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module or ''}.{alias.name}" for alias in node.names)


def dotted_names(tree):
    yield from imports(tree)
    yield from (ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute))


def import_cycle(trees):
    modules = {
        path.removesuffix(".py").removesuffix("/__init__").replace("/", "."): t for path, t in trees.items()
    }
    needs = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(tree)} - {module}
        for module, tree in modules.items()
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def relative_imports(trees):
    """They would hide a cycle from `import_cycle`."""
    return [(path, name) for path, tree in trees.items() for name in imports(tree) if name.startswith(".")]


def stray_dask_internals(trees):
    outside = {p: t for p, t in trees.items() if not p.startswith(("ecflow/graph/", "ecflow/internals.py"))}
    return [
        (path, name)
        for path, tree in outside.items()
        for name in dotted_names(tree)
        if DASK_INTERNALS.fullmatch(name)
    ]


def stray_private_names(trees):
    """A module may use its own private attributes and methods, on any object."""
    found = []
    for path, tree in trees.items():
        names = {name for name in dotted_names(tree) if not name.startswith("sys.")}  # those are documented
        own = NAMED_TUPLE_METHODS | {name.split(".")[1] for name in names if re.match(r"(self|cls)\._", name)}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        strays = [name for name in names if PRIVATE.fullmatch(name) and name.rpartition(".")[2] not in own]
        strays += [NUMBA_PRIVATE_OPTION] * bool(re.search(rf"\b{NUMBA_PRIVATE_OPTION}\b", ast.unparse(tree)))
        found += [(path, name) for name in strays if path != "ecflow/internals.py"]
    return found


BREACHES = [
    (import_cycle, {"ecflow/a.py": "from ecflow.b import B", "ecflow/b.py": "def f():\n import ecflow.a"}),
    (
        import_cycle,
        {
            "ecflow/a/__init__.py": "from ecflow import b",
            "ecflow/b.py": "if TYPE_CHECKING:\n from ecflow.a import A",
        },
    ),
    (relative_imports, {"ecflow/a.py": "from . import b"}),
    *(
        (stray_dask_internals, {"ecflow/stages/a.py": text})
        for text in (
            "from dask.task_spec import Task",
            "from dask import delayed",
            "import dask.highlevelgraph",
            "da.core.normalize_chunks(1)",
            "cube.data.dask",
            "cube.__dask_keys__()",
        )
    ),
    *(
        (stray_private_names, {"ecflow/graph/a.py": text})
        for text in (
            "from dask._task_spec import Task",
            "from xarray.core import indexing",
            "xr.conventions.encode()",
            "from numba.core import cgutils",
            "self.cube._meta",
            "self._cube._meta",
            "blas.__pyx_capi__",
            "njit(_nrt=False)",
        )
    ),
]


@pytest.mark.parametrize(("rule", "sources"), BREACHES)
def test_a_breach_is_caught(rule, sources):
    assert rule(parsed(sources))


@pytest.mark.parametrize("rule", dict(BREACHES))
def test_the_package_keeps_the_rule(rule, package):
    assert rule(package) == []


def test_the_layer_check_catches_each_kind_of_breach(tmp_path):
    pytest.importorskip("importlinter")
    shutil.copytree(ROOT / "ecflow", tmp_path / "ecflow", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(__file__).parents[2] / "pyproject.toml", tmp_path)
    breaches = {
        "model/plain": ("import ecflow", "ecflow"),
        "stages/named": ("from ecflow import detect", "ecflow"),
        "model/typed": ("if TYPE_CHECKING:\n    import ecflow.report.page", "ecflow.report.page"),
        "graph/sums": ("import ecflow.backgrounds.scan", "ecflow.backgrounds.scan"),
    }
    for module, (text, _) in breaches.items():
        (tmp_path / f"ecflow/{module}.py").write_text(text)
    command = [sys.executable, "-c", "from importlinter.cli import lint_imports_command as run; run()"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 1
    for module, (_, imported) in breaches.items():
        assert f"ecflow.{module.replace('/', '.')} -> {imported} (" in done.stdout
