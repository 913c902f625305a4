"""Formulas, rules, grades and goals, from the command line, against SciPy and closed forms."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from charge import save, workbook
from scipy.optimize import brentq, linprog

import jaxopt_simplex as js
from bench.blend import OCTANE, PAPER
from jaxopt_simplex.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = ["Stream", "Price", "Stock", "RON", "MON", "RVP", "Sulphur"]
ROWS = [
    ["n-Butane", 40, 200, 94, 90, 50, 8],
    ["Light naphtha", 65, 900, 72, 69, 12, 20],
    ["Reformate 98", 97, 1200, 98, 88, 3, 1],
    ["Alkylate", 105, 800, 96, 94, 5, 4],
    ["Ethanol", 85, 250, 115, 97, 17, 0],
]
COST, STOCK, RON, MON, RVP, SULPHUR = np.array([row[1:] for row in ROWS], float).T
ETHANOL = np.eye(5)[4]
LONG = [
    ["Grade", "Total", "Property", "Min", "Max"],
    ["Regular", 1500, "(RON+MON)/2", 87, None],
    [None, None, "RVP", None, 10],
    [None, None, "Ethanol", None, "10%"],
    ["Super", 700, "(RON + MON) / 2", 93, None],
    ["super", 700, "rvp", None, 8],
    ["Super", None, "Ethanol", None, "10%"],
]
WIDE = [
    ["Product", "Volume (bbl)", "(RON+MON)/2 min", "Max RVP", "Ethanol max %"],
    ["Regular", 1500, 87, 10, 10],
    ["Super", 700, 93, 8, 10],
]


def text(rows):
    return "".join(",".join("" if a is None else str(a) for a in row) + "\n" for row in rows)


@pytest.fixture
def table(tmp_path):
    return save(tmp_path, text([HEADER, *ROWS]))


@pytest.fixture
def command(capsys):
    def run(*arguments, code=0):
        assert main(["blend", *map(str, arguments), "--json"]) == code
        printed = capsys.readouterr()
        return printed.err if code == 2 else json.loads(printed.out)

    return run


def cheapest(rows, limits, cost=COST):
    return linprog(cost, rows, limits, [np.ones(5)], [1000], np.c_[0 * STOCK, STOCK])


def joint(sulphur=99):
    grades = [(1500, 87, 10), (700, 93, 8)]
    rows = np.kron(np.eye(2), [-(RON + MON) / 2, RVP**1.25, ETHANOL, SULPHUR])
    limits = [total * a for total, low, high in grades for a in (-low, high**1.25, 0.1, sulphur)]
    rows, sums = np.vstack([rows, np.tile(np.eye(5), 2)]), np.kron(np.eye(2), np.ones(5))
    return linprog(np.tile(COST, 2), rows, [*limits, *STOCK], sums, [1500, 700])


@pytest.mark.parametrize(
    ("spec", "row", "limit"),
    [
        ("(RON+MON)/2>=87", -(RON + MON) / 2, -87_000),
        ("0,5*ron + .5 × MON ≥ 87", -(RON + MON) / 2, -87_000),
        ("Ethanol>=10%", -ETHANOL, -100),
        ("Ethanol+n-Butane<=120", [1, 0, 0, 0, 1], 120),
        ("'Light naphtha' + n-butane <= 30%", [1, 1, 0, 0, 0], 300),
        ("Reformate 98 >= 2*Light naphtha", [0, 2, -1, 0, 0], 0),
        ("Alkylate/(Alkylate+Light naphtha)>=25%", [0, 0.25, 0, -0.75, 0], 0),
        ("RON-MON<=3", RON - MON, 3000),
        ("Sulphur/(100-RVP)<=0.1", SULPHUR + 0.1 * RVP, 10_000),
        ("-(2^2-RON)/2 >= 43", -RON, -90_000),
    ],
)
def test_a_specification_that_is_a_formula(spec, row, limit, table, command):
    best, report = cheapest([row], [limit]), command(table, "--total", 1000, "--spec", spec)
    assert best.fun > cheapest(None, None).fun
    assert report["proven"] and report["cost"] == pytest.approx(best.fun)


@pytest.mark.parametrize(
    ("option", "given", "message"),
    [
        ("--spec", "__import__('os').system('x')<=1", "there is no property '__import__'"),
        ("--spec", "(RON+MON/2>=87", "needs a closing bracket"),
        ("--spec", "RON+>=87", "needs a name or a number at its end"),
        ("--spec", "(RON+MOM)/2>=87", "no property 'MOM'. Did you mean 'MON'"),
        ("--spec", "2 RON>=87", "Write a product with *"),
        ("--spec", "RON/0>=87", "divides by 0"),
        ("--spec", "9^9^9^9*RON>=87", "no finite value"),
        ("--spec", "(" * 99 + "RON" + ")" * 99 + ">=87", "nested"),
        ("--spec", "1,500*RON>=87", "in doubt"),
        ("--spec", "cost<=87", "--max-cost"),
        ("--rule", "RVP", "no rule such as"),
        ("--rule", "RVP=1.25", "write 'index 1.25'"),
        ("--rule", "RPV=index 1.25", "Did you mean 'RVP'"),
        ("--rule", "RVP=index v*log(v)", "cannot be undone"),
        ("--rule", "Sulphur=index log", "row 'Ethanol', column 'Sulphur' is 0"),
        ("--rule", "RNO=RON+Ethanol*Alkylate", "in neither the table nor specs"),
        ("--maximize", "RNO", "no property 'RNO'"),
        ("--max-seconds", "0", "must be positive"),
    ],
)
def test_bad_formulas(option, given, message, table, command):
    assert message in command(table, "--total", 1000, option, given, code=2)


def test_rules_in_a_circle_and_a_column_named_like_a_sum():
    table = {
        "a": {"cost": 1, "Met": 1, "Cys": 1, "Met+Cys": 0},
        "b": {"cost": 2, "Met": 1, "Cys": 1, "Met+Cys": 4},
    }
    assert js.Blend(table, {"2*Met+Cys": (4, None)}).solve().recipe["b"] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="defined by one another"):
        js.Blend(table, rules={"Met": "2*Cys", "Cys": "Met/2"})


@pytest.mark.parametrize(
    ("rule", "index"),
    [
        ("index 1.25", lambda v: v**1.25),
        ("power(-2)", lambda v: -(v**-2.0)),
        ("index log", np.log),
        ("index 14.5*ln(ln(v+0.8))+11", lambda v: np.log(np.log(v + 0.8))),
        (js.blend.Index(lambda v: 1 / jnp.sqrt(v), lambda i: i**-2), lambda v: -(v**-0.5)),
    ],
)
def test_a_limit_on_an_index_goes_to_highs(rule, index, table):
    def best(limit):
        return cheapest([index(RVP)], [1000 * index(limit)])

    blend = js.Blend.read(table, "RVP<=8", rules={"RVP": rule}, total=1000)
    report, slope = blend.solve(), (best(8.0001).fun - best(7.9999).fun) / 0.0002
    assert report.proven and report.cost == pytest.approx(best(8.0).fun, rel=1e-9)
    assert report.properties["RVP"] == pytest.approx(8) and report.binding["RVP"]
    assert report.marginal_costs["RVP"] == pytest.approx(slope, rel=1e-5)
    assert blend.solve(specs={"RVP": (-5, 1e9)}).cost == pytest.approx(cheapest(None, None).fun)
    assert blend.solve(specs={"RVP": (None, -1)}).conflict == ("RVP",)


@pytest.mark.parametrize("total", [1, None])
def test_a_fuel_oil_with_least_amounts_matches_enumeration(total, float32):
    rng = np.random.default_rng(5)
    viscosity, floors = 10 ** rng.uniform(0.5, 3.5, 6), rng.uniform(0.2, 0.4, 6)
    cost, index = 9 - np.log(viscosity) + rng.uniform(0, 1, 6), np.log(np.log(viscosity + 0.8))
    costs, row = [], index - np.log(np.log(180.8))
    for used in itertools.product((0, 1), repeat=6):
        bounds = np.c_[floors * used, np.where(used, np.inf, 0)]
        rows, sums = [row, -np.ones(6)], ([np.ones(6)], [1]) if total else ()
        best = linprog(cost, rows, [0, -1], *sums, bounds=bounds)
        costs += [best.fun] if best.success else []
    columns = {"cost": cost, "min if used": floors, "viscosity": viscosity, "mass": np.ones(6)}
    table = {f"c{j}": {name: own[j] for name, own in columns.items()} for j in range(6)}
    rule = js.blend.Index(lambda v: jnp.log(jnp.log(v + 0.8)), lambda i: jnp.exp(jnp.exp(i)) - 0.8)
    specs = {"viscosity": (None, 180), "mass": (1, None)}
    report = js.Blend(table, specs, rules={"viscosity": rule}, total=total).solve()
    assert report.proven and report.cost == pytest.approx(min(costs), rel=1e-6)


def test_grades_from_two_files_never_import_jax(table, tmp_path):
    grades = save(tmp_path, text(LONG), "grades.csv")
    line = ["-X", "importtime", "-m", "jaxopt_simplex", "blend", table, "--grades", grades]
    line += ["--rule", "RVP=index 1.25", "--json", "-o", tmp_path / "plan.xlsx"]
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, *line], cwd=root, capture_output=True, text=True)
    plan, best = json.loads(run.stdout), joint()
    assert plan["proven"] and plan["cost"] == pytest.approx(best.fun) and not plan["warnings"]
    assert list(plan["stock_values"].values()) == pytest.approx(best.ineqlin.marginals[8:])
    assert "jax" not in {own.rpartition("|")[2].strip() for own in run.stderr.splitlines()}
    assert plan == js.blend.Products.read(table, grades, rules="RVP^1.25").solve().to_dict()
    assert openpyxl.load_workbook(tmp_path / "plan.xlsx")["Stock"].max_row == 6
    with pytest.raises(ValueError, match=r"Products\.read"):
        js.Blend.read(table, grades)


@pytest.mark.parametrize(
    "sheets",
    [
        {"Grades": LONG, "Rules": [["Property", "Rule"], ["RVP", "index 1.25"]]},
        {"Make": WIDE, "Laws": [["Property", "Blending index"], ["RVP", 1.25]]},
        {"Grades": list(zip(*WIDE, strict=True)), "Rules": [["RVP = index 1.25"]]},
        {"Specs": [[*LONG[0], "Rule"], LONG[1], [*LONG[2], "power 1.25"], *LONG[3:]]},
    ],
)
def test_grades_and_rules_in_one_workbook(sheets, tmp_path, command):
    path = workbook(tmp_path, Streams=[HEADER, *ROWS], **sheets)
    plan = command(path)
    assert plan["cost"] == pytest.approx(joint().fun) and not plan["warnings"]
    assert command(path, "--spec", "Sulphur<=6")["cost"] == pytest.approx(joint(6).fun)


def test_doubts_about_grades(table, tmp_path, command):
    def grades(old="", new=""):
        return "--specs", save(tmp_path, text(LONG).replace(old, new), "grades.csv")

    assert "RVP was blended linearly" in command(table, *grades())["warnings"][0]
    assert not command(table, *grades(), "--rule", "RVP=linear")["warnings"]
    assert "'Regular' has no total" in command(table, *grades("1500", ""), code=2)
    assert command(table, *grades("1500", ""), "--total", 1500)["proven"]
    assert "B6 makes the total" in command(table, *grades("super,700", "super,70"), code=2)
    short = command(table, *grades("700", "2000"), code=3)
    assert short["proven_infeasible"] and any("stock: " in own for own in short["conflict"])
    every = command(table, *grades("Regular,", "All,,Sulphur,,6\nRegular,"), "--rule=RVP^1.25")
    assert every["cost"] == pytest.approx(joint(6).fun)
    assert "'Total', no grade" in command(
        table, *grades("Regular,", "Total,2200\nRegular,"), code=2
    )
    barrels = save(tmp_path, table.read_text().replace("Stock", "Stock (bbl)"), "barrels.csv")
    assert "--unit 'm3'" in command(barrels, *grades("Total", "Total (m3)"), code=2)
    points = text(LONG).replace(",", ";").replace("1500", "1.500").replace(";8\n", ";8.5\n")
    assert "may be 1.5 or 1500" in command(
        table, "--specs", save(tmp_path, points, "a.csv"), code=2
    )
    capped = save(tmp_path, table.read_text().replace("Stock", "Max"), "capped.csv")
    assert "limits each grade by itself" in str(command(capped, *grades())["warnings"])


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        (("--maximize", "(RON+MON)/2"), lambda x: (RON + MON) @ x / 2000),
        (("--minimize", "RVP"), lambda x: (RVP**1.25 @ x / 1000) ** 0.8),
        (("--minimize", "Sulphur/MON"), lambda x: SULPHUR @ x / (MON @ x)),
    ],
)
def test_the_best_value_within_a_cost(goal, value, table, command):
    """The oracle is the limit on the property at which the least cost is the budget."""
    rows = {
        "(RON+MON)/2": lambda limit: ([-(RON + MON) / 2], [-1000 * limit]),
        "RVP": lambda limit: ([RVP**1.25], [1000 * limit**1.25]),
        "Sulphur/MON": lambda limit: ([SULPHUR - limit * MON], [0]),
    }[goal[1]]

    def best(budget):
        ends = value(cheapest(None, None).x), value(np.array([0, 0, 900, 0, 100.0]))
        return brentq(lambda limit: cheapest(*rows(limit)).fun - budget, *ends, xtol=1e-12)

    report = command(table, "--total=1000", "--rule=RVP^1.25", *goal, "--max-cost=75000")
    assert report["proven"] and report["cost"] == pytest.approx(75_000)
    assert report["goal"]["value"] == pytest.approx(best(75_000)) == report["bound"]
    slope = (best(75_001) - best(74_999)) / 2
    assert report["marginal_costs"]["cost"] == pytest.approx(slope, rel=1e-4)


def test_of_the_best_recipes_the_cheapest_is_chosen():
    table = {"a": {"cost": 3, "p": 9}, "b": {"cost": 2, "p": 9}, "c": {"cost": 1, "p": 1}}
    blend = js.Blend(table)
    report = blend.solve(maximize="p", max_cost=5)
    assert report.recipe["b"] == 1 and "greatest p 9, at a cost of 2" in str(report)
    scenarios = blend.solve(maximize="p", max_cost=1.5, cost={"b": [2, 5]})
    assert list(scenarios.result.fun) == pytest.approx([5, 3])
    assert blend.solve(maximize="p", max_cost=0.5).conflict == ("cost",)
    assert "improves without end" in str(js.Blend(table, total=None).solve(maximize="p"))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_papers_blend_with_its_penalty_is_proven(tmp_path, command):
    report = command(save(tmp_path, PAPER), "--rule", OCTANE, "--penalty", 10, "--max-seconds", 60)
    assert report["cost_with_penalty"] == pytest.approx(76.788391, abs=1e-6) and report["proven"]
    assert 76.78 < report["bound"] <= report["cost_with_penalty"]


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_papers_specifications_are_proven_to_conflict(tmp_path, capsys):
    path = save(tmp_path, PAPER)
    assert main(["blend", str(path), "--rule", OCTANE, "--max-seconds", "60"]) == 3
    printed = capsys.readouterr().out
    assert "That is proven, by branch and bound" in printed
    assert "no fewer of them do: octane, density, sulphur" in printed


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_nonlinear_goal_against_a_grid(tmp_path):
    blend = js.Blend.read(save(tmp_path, PAPER), {"octane": (None, None)}, rules=OCTANE)
    report = blend.solve(maximize="octane", max_cost=1.25, max_seconds=60)
    a, b = np.meshgrid(*[np.linspace(0, 1, 1201)] * 2)
    c = 1 - a - b
    octane = 90.2 * a + 88.5 * b + 73.6 * c - 14.3 * a * b - 9.8 * a * c + 28.4 * a * b * c
    allowed = (c >= 0) & (1.5 * a + 1.3 * b + c <= 1.25) & (b <= a)
    best = octane[allowed & (0.82 * a + 0.59 * b + 0.67 * c <= 0.68)].max()
    assert best <= report.result.fun <= report.bound <= best + 0.02 and report.proven
    assert report.properties["octane"] == pytest.approx(report.result.fun)
