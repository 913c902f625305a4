"""The public names and signatures are pinned, and imports point one way.

The signatures are pinned by docs/reference.md: changing one there changes a promise to users.
"""

import ast
import dataclasses
import functools
import graphlib
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxopt_simplex as js
from jaxopt_simplex import plot

PACKAGE = Path(js.__file__).parent
REFERENCE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text()
SIGNATURES = dict(re.findall(r"^([\w.]+)(\(.*\))$", REFERENCE, re.MULTILINE))
LAYERS = [
    *("core", "staging", "domains", "tasks", "methods", "defaults", "derivatives", "host"),
    *("solve", "experiments", "blend", "plot", "interop"),
]


def test_the_public_names():
    assert set(js.__all__) == {
        *("minimize", "maximize", "find_target", "least_squares", "Result", "Status"),
        *("Simplex", "Box", "Unbounded", "Integer", "Choice", "Constraint", "Chain"),
        *("PsiTransform", "SimplexReflection", "ConvectionDiffusion", "GradientPolish"),
        *("NelderMead", "TargetNelderMead", "OptaxDescent", "LocalDescent"),
        *("batch", "black_box", "Search", "scipy_method", "Blend", "blend", "design"),
    }
    assert set(js.blend.__all__) == {
        "Blend",
        "Index",
        "Plan",
        "Products",
        "Ratio",
        "Report",
        "Scheffe",
    }
    assert {f"plot.{name}" for name in plot.__all__} == {n for n in SIGNATURES if "plot." in n}
    assert set(js.__all__) - set(SIGNATURES) == {"Result", "Status", "blend"}
    assert all(getattr(js, name).__doc__ for name in js.__all__)


def test_the_fields_of_a_result_and_the_values_of_the_statuses():
    assert [field.name for field in dataclasses.fields(js.Result)] == [
        *("x", "fun", "success", "status", "nfev", "nit", "violation"),
        *("restart_x", "restart_fun", "details", "history", "fun_stderr", "noise_seen", "hits"),
    ]
    listed = re.findall(r"^\| `([A-Z_]+)` \| (\d) \|", REFERENCE, re.MULTILINE)
    assert listed == [(status.name, str(status.value)) for status in js.Status]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), js))
    bare = [
        parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()
    ]
    assert str(inspect.Signature(bare)) == SIGNATURES[name]


def imports_of(file):
    """The modules of the package that `file` imports, and names from them."""
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            yield from [source, *(f"{source}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            assert not re.search(r"jaxopt_simplex|\._src", ast.unparse(node)), file


def test_imports_point_one_way_with_no_circle():
    graph = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports_of(file))
        for file in PACKAGE.glob("*/**/*.py")
    }
    upward = [
        (module, source)
        for module, sources in graph.items()
        for source in sources
        if LAYERS.index(source.split(".")[1]) > LAYERS.index(module.split(".")[1])
    ]
    assert len(graph) > 60 and upward == []
    graphlib.TopologicalSorter(graph).prepare()


def test_importing_loads_no_optional_package():
    code = "import sys; from jaxopt_simplex import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "jaxopt_simplex.solve" in loaded.stdout.split()
    assert not {"matplotlib", "openpyxl", "pandas", "scipy.optimize", "tqdm"} & set(
        loaded.stdout.split()
    )
