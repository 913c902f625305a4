"""The command, and the files that it and a report write."""

import csv
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import openpyxl
import pytest
from charge import CSV, SPECS, least_cost, save

import jaxopt_simplex as js
from jaxopt_simplex.__main__ import main

ROOT = Path(__file__).parents[2]
OPTIONS = ["--total", "2000", "--spec", "Fe<=4", "--spec", "Zn>=78"]


def test_the_command_prints_json_and_never_imports_jax(tmp_path):
    command = ["-X", "importtime", "-m", "jaxopt_simplex", "blend", save(tmp_path, CSV)]
    run = subprocess.run(
        [sys.executable, *command, *OPTIONS, "--json"], cwd=ROOT, capture_output=True, text=True
    )
    summary = json.loads(run.stdout)
    assert run.returncode == 0 and summary["cost"] == pytest.approx(least_cost())
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "scipy" in loaded and not {"jax", "pandas", "openpyxl"} & loaded
    assert summary == js.Blend.read(command[-1], SPECS, total=2000).solve().to_dict()
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    assert scripts == {"jaxopt-simplex": f"{main.__module__}:{main.__name__}"}


@pytest.mark.parametrize(
    ("content", "options", "code", "text"),
    [
        (CSV, OPTIONS, 0, "The optimum is proven"),
        (CSV, [*OPTIONS, "--max-nonzero", "2", "--column", "min=ignore"], 0, "(2 unused)"),
        (CSV, [*OPTIONS[:4], "--spec", "Zn<=65"], 3, "no fewer of them do: Fe, Zn"),
        (CSV, OPTIONS[2:], 2, "for amounts, the size of the batch"),
        (CSV, [*OPTIONS, "-o", "charge.csv"], 2, "would be overwritten"),
        (CSV, [*OPTIONS, "-o", "recipe.doc"], 2, "must end in .json"),
        (CSV, [*OPTIONS, "-o", "no/recipe.csv"], 2, "No such file"),
        (CSV, [*OPTIONS, "--row", "dross=bad"], 2, "must be one of"),
        ("name,cost,Fe\nwaste,-1,2\n", ["--total", "free"], 4, "falls without end"),
    ],
    ids=lambda value: "" if value is CSV else None,
)
def test_exit_codes(content, options, code, text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["blend", str(save(tmp_path, content)), *options]) == code
    printed = capsys.readouterr()
    assert text in (printed.err if code == 2 else printed.out)


def test_the_manuals_first_example_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    manual = (ROOT / "docs" / "blending.md").read_text()
    sheet, command, report = re.findall(r"^```\w+\n(.*?)^```", manual, re.DOTALL | re.MULTILINE)[:3]
    monkeypatch.chdir(save(tmp_path, sheet, "feed.csv").parent)
    assert main(command.split()[1:]) == 0 and capsys.readouterr().out == report


def test_a_name_stays_text_in_what_is_written(tmp_path, capsys):
    path = save(tmp_path, CSV.replace("ingot", "=1+1").replace("turnings", "t\x1b[2J"))
    outputs = [tmp_path / f"recipe.{kind}" for kind in ("json", "csv", "tsv", "xlsx")]
    assert main(["blend", str(path), *OPTIONS, *(f"--output={own}" for own in outputs)]) == 0
    assert "\x1b" not in capsys.readouterr().out
    amount = json.loads(outputs[0].read_text())["recipe"]["=1+1"]
    for output, delimiter in zip(outputs[1:], ",\t", strict=False):
        rows = list(csv.reader(output.read_text("utf-8-sig").splitlines(), delimiter=delimiter))
        assert rows[3][:2] == ["'=1+1", str(amount)]
    name, written, *_ = openpyxl.load_workbook(outputs[3])["Recipe"][4]
    assert (name.value, name.data_type, written.value) == ("=1+1", "s", pytest.approx(amount))


def test_scenarios_and_failures_export_as_strict_json(tmp_path, float32):
    blend = js.Blend.read(save(tmp_path, CSV), SPECS, total=2000)
    reports = blend.solve(cost={"ingot": [1.25, 2]})
    scenarios = json.loads(json.dumps(reports.to_dict(), allow_nan=False))["scenarios"]
    assert scenarios[0]["cost"] == pytest.approx(least_cost()) and reports.cost.dtype == "float32"
    reports.write(tmp_path / "all.xlsx")
    assert openpyxl.load_workbook(tmp_path / "all.xlsx")["Recipe"].max_row == 9
    failed = json.loads(json.dumps(blend.solve(specs={"Zn": 99}).to_dict(), allow_nan=False))
    assert failed["conflict"] == ["Zn"] and failed["marginal_costs"] == {"Fe": None, "Zn": None}


def test_a_reader_that_leaves_early_causes_no_traceback(tmp_path):
    command = [sys.executable, "-m", "jaxopt_simplex", "blend", save(tmp_path, CSV), *OPTIONS]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1
