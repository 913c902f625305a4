"""The public names and signatures are pinned, and imports point one way.

The signatures are pinned by docs/reference.md: changing one there changes a promise to users.
"""

import ast
import dataclasses
import functools
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_simplex as js
from jaxopt_simplex import plot

PACKAGE = Path(js.__file__).parent
REFERENCE = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
SIGNATURES = dict(re.findall(r"^([\w.]+)(\(.*\))$", REFERENCE, re.MULTILINE))
LAYERS = {"core": 0, "domains": 1, "methods": 2, "solve": 3, "blend": 4, "plot": 4, "interop": 4}


def test_the_public_names():
    assert set(js.__all__) == {
        *("minimize", "maximize", "find_target", "Result", "Status"),
        *("Simplex", "Box", "Unbounded", "Constraint", "Chain"),
        *("PsiTransform", "SimplexReflection", "ConvectionDiffusion", "GradientPolish"),
        *("NelderMead", "TargetNelderMead", "OptaxDescent"),
        *("batch", "black_box", "Search", "scipy_method", "Blend", "blend"),
    }
    assert set(js.blend.__all__) == {"Blend", "Index", "Report", "Scheffe"}
    assert {f"plot.{name}" for name in plot.__all__} == {n for n in SIGNATURES if "plot." in n}
    assert set(js.__all__) - set(SIGNATURES) == {"Result", "Status", "blend"}
    assert all(getattr(js, name).__doc__ for name in js.__all__)


def test_the_fields_of_a_result_and_the_values_of_the_statuses():
    assert [field.name for field in dataclasses.fields(js.Result)] == [
        *("x", "fun", "success", "status", "nfev", "nit", "violation"),
        *("restart_x", "restart_fun", "details", "history"),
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


def test_imports_point_one_way():
    upward, edges = [], 0
    for layer, height in LAYERS.items():
        for file in (PACKAGE / layer).glob("*.py"):
            for node in ast.walk(ast.parse(file.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level == 2:
                    edges += 1
                    if LAYERS.get((node.module or "").split(".")[0], 5) > height:
                        upward.append(f"{layer}/{file.name}: {node.module}")
                elif isinstance(node, ast.Import | ast.ImportFrom):
                    assert not re.search(r"jaxopt_simplex|\._src", ast.unparse(node)), file
    assert edges > 100 and upward == []


def test_importing_loads_no_optional_package():
    code = "import sys, jaxopt_simplex; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "jaxopt_simplex.solve" in loaded.stdout.split()
    assert not {"matplotlib", "pandas", "scipy.optimize", "tqdm"} & set(loaded.stdout.split())
