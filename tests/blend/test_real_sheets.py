"""Sheets that once gave a wrong recipe marked as proven, or were refused for no good reason."""

import itertools
import re
import time

import numpy as np
import pandas as pd
import pytest
from charge import CSV, HEADER, ROWS, SPECS, least_cost, save, workbook
from scipy import optimize
from scipy.optimize import linprog

import jaxopt_simplex as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BEST = pytest.approx(least_cost(), rel=1e-12)
FEED = [("corn", 0.21, 9), ("soy", 0.41, 47), ("sunflower", 0.25, 33), ("rye", 0.26, 11)]
#: Corn and sunflower, 13 to 11, for 20% of protein.
FEED_COST = (13 * 0.21 + 11 * 0.25) / 24
ANALYSES = [[row[0], *row[2:]] for row in [HEADER, *ROWS]]
PRICES = [["Material", "Price"], *([row[0].upper(), row[1]] for row in ROWS[::-1])]


def text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def solve(path, specs=SPECS, total=2000, **options):
    return js.Blend.read(path, specs, total=total, **options).solve()


def after(heading, *cells):
    return "".join(f"{a},{b}\n" for a, b in zip(CSV.splitlines(), [heading, *cells], strict=True))


@pytest.mark.parametrize("vast", [1e6, 999999999, 1e15, 1e30])
@pytest.mark.parametrize("most", [None, 2])
def test_vast_prices_hide_no_cheaper_recipe(vast, most):
    rows = [*FEED, *((f"none {i}", vast, 20 + i) for i in range(5))]
    table = {name: {"cost": cost, "protein": protein} for name, cost, protein in rows}
    report = js.Blend(table, {"protein": (20, None)}, max_nonzero=most).solve()
    assert report.proven and report.cost == pytest.approx(FEED_COST, rel=1e-12)
    # Where one of them cannot be done without, the least of it is used.
    table["none 0"]["protein"] = 60
    forced = js.Blend(table, {"protein": (50, None)}, max_nonzero=most).solve()
    assert forced.recipe["none 0"] == pytest.approx(3 / 13) and forced.success


@pytest.mark.parametrize("seed", range(20))
def test_prices_over_twenty_decades_against_every_vertex(seed):
    rng = np.random.default_rng(seed)
    cost, values = 10 ** rng.uniform(-8, 12, 7), rng.uniform(0, 9, (2, 7))
    least = values.mean(axis=1)
    matrix = np.block([[values, -np.eye(2)], [np.ones(7), np.zeros(2)]])
    costs = []
    for basis in map(list, itertools.combinations(range(9), 3)):
        x = np.linalg.solve(matrix[:, basis], [*least, 1])
        costs += [np.append(cost, [0, 0])[basis] @ x] if x.min() >= 0 else []
    table = {f"c{j}": {"cost": cost[j], "a": values[0, j], "b": values[1, j]} for j in range(7)}
    report = js.Blend(table, {"a": (least[0], None), "b": (least[1], None)}).solve()
    assert report.proven and report.cost == pytest.approx(min(costs), rel=1e-7)


@pytest.mark.parametrize("most", ["1e30", "1e18", "1e12", "999999999"])
def test_a_vast_limit_is_no_limit(most, tmp_path):
    rows = [("name", "cost", "Protein", "max", "min if used"), *((*a, most, 2) for a in FEED)]
    report = solve(save(tmp_path, text(rows)), "Protein>=20", total=None)
    assert report.proven and report.cost == pytest.approx(20 / 9 * 0.21)


def test_a_model_that_highs_refuses_is_not_called_infeasible():
    table = {"a": {"cost": 1, "p": 1, "min": 1e25}, "b": {"cost": 1, "p": 2, "min": 0}}
    report = js.Blend(table, {"p": (1, None)}, total=None).solve()
    assert report.status != js.Status.INFEASIBLE
    assert not report.proven or report.cost == pytest.approx(1e25)


@pytest.mark.parametrize(
    ("heading", "factor", "specs"),
    [
        ("Protein (g/kg)", 10, "Protein>=20%"),
        ("Protein g/kg", 10, "Protein (%)>=20"),
        ("Protein（mg/100 g）", 1000, "20% <= protein"),
        ("Protein [ppm]", 10**4, "Protein>=200 g/kg"),
        ("Protein (g kg⁻¹)", 10, "Protein>=20%"),
        ("Protein_g_kg", 10, "Protein_g_kg>=20%"),
        ("Protein %", 1, "Protein (g/kg)>=200"),
        ("Protein (g/kg)", 10, "Min,,20%\n"),
        ("Protein (g/kg)", 10, [["Property", "Min", "Unit"], ["Protein", 20, "%"]]),
        ("Protein (g/kg)", 10, [["Property", "Min %"], ["Protein", 20]]),
    ],
)
def test_a_limit_is_converted_to_the_unit_of_its_column(heading, factor, specs, tmp_path):
    sheet = text([("name", "cost", heading), *((a, b, c * factor) for a, b, c in FEED)])
    if isinstance(specs, list):
        specs = save(tmp_path, text(specs), "specs.csv")
    elif specs.startswith("Min"):
        sheet, specs = sheet + specs, None
    report = solve(save(tmp_path, sheet), specs, total=1)
    assert report.cost == pytest.approx(FEED_COST) and not report.warnings


def test_a_formula_is_in_one_unit(tmp_path):
    table = "name,cost,Ca (%),P (g/kg),ME (MJ/kg)\ngrain,1,0.1,4,13\nchalk,2,38,0,0\n"
    path, chalk = save(tmp_path, table), 0.7 / 38.7  # 0.1 (1 - s) + 38 s = 2 × 0.4 (1 - s)
    for specs in ("Ca/P>=2", "Ca:P>=200%", "P/Ca<=0.5", "Ca (%) >= 0.2*P (g/kg)"):
        assert solve(path, specs, total=1).recipe["chalk"] == pytest.approx(chalk)
    frame = js.Blend(pd.read_csv(path), {"Ca (%)/P (g/kg)": (2, None)})
    assert frame.solve().recipe["chalk"] == pytest.approx(chalk)
    assert solve(path, "Ca+P>=1%", total=1).recipe["chalk"] == pytest.approx(0.5 / 37.5)
    for specs, message in (("Ca>=2*P", "different units"), ("ME>=10%", "cannot be converted")):
        with pytest.raises(ValueError, match=message):
            solve(path, specs, total=1)
    unsure = solve(save(tmp_path, table.replace(" (%)", ""), "a.csv"), "Ca/P>=2", total=1)
    assert "Ca has no unit" in unsure.warnings[0]
    with pytest.raises(ValueError, match="is in g/kg in the table"):
        js.Blend.read(path, "P>=1").solve(specs={"P (%)": (0.1, None)})


@pytest.mark.parametrize("heading", ["Unit", "Price unit", "Basis"])
def test_prices_in_several_units(heading, tmp_path):
    rows = [("name", "price", heading), ("a", 210, "€/t"), ("b", 250, '"'), ("c", 0.41, "€/kg")]
    path = save(tmp_path, text(rows))
    with pytest.raises(ValueError, match=r"C2 holds '€/t' and cell C4 '€/kg'.*--unit 't'"):
        solve(path, None, total=2)
    assert solve(path, None, total=2, unit="t").cost == pytest.approx(420)
    assert solve(path, None, total=2000, unit="kg").cost == pytest.approx(420)
    with pytest.raises(ValueError, match="two currencies"):
        solve(save(tmp_path, text(rows).replace("€/kg", "$/t")), None, unit="t")


def test_limits_in_another_unit_than_the_total(tmp_path):
    rows = [[*row[:3], row[3] / 1000, *row[4:]] for row in ROWS]
    path = save(tmp_path, text([["name", "cost/kg", "min (kg)", "max (t)", "Fe", "Zn"], *rows]))
    assert solve(path, unit="kg").cost == BEST


@pytest.mark.parametrize(
    "column",
    [
        ("Use?", "Y", "N", "y", "Yes"),
        ("Include", 1, 0, 1, 1),
        ("Exclude", "", "x", "", ""),
        ("Available", "TRUE", "FALSE", "TRUE", "TRUE"),
    ],
)
def test_a_column_of_yes_and_no(column, tmp_path):
    sheet = after(*column).replace("0.5,100", "0.5,0")
    best = linprog([0.25, 1.25], [[9, 1], [-60, -98]], [8000, -156000], [[1, 1]], [2000], (0, None))
    scrap = min(best.x[0], 700)
    for content in (sheet, sheet.replace("0.5,0", ",0")):
        report = solve(save(tmp_path, content))
        assert report.recipe.get("turnings", 0) == 0 and report.recipe["scrap"] == scrap
    with pytest.raises(ValueError, match=r"G3, under 'Use\?', says neither yes nor no"):
        solve(save(tmp_path, after("Use?", "Y", "", "Y", "Y")))


def test_stock_under_a_heading_that_is_not_known(tmp_path):
    def sheet(heading):
        return save(tmp_path, CSV.replace("max", heading).replace("1500", "300"))

    limited = pytest.approx(least_cost([700, 300, 2500, 300]))
    assert solve(sheet("Tank volume")).cost == limited == solve(sheet("Tank volume (m³)")).cost
    with pytest.raises(ValueError, match=r"D1.*--column 'Tonnes=stock'"):
        solve(sheet("Tonnes"))
    report = solve(sheet("Silo"))
    assert report.cost != limited and "Warning: Nothing uses the column 'Silo'" in str(report)
    assert solve(sheet("Silo"), columns={"Silo": "stock"}).cost == limited
    assert not solve(sheet("Silo"), columns={"Silo": "property"}).warnings
    assert "'Silo'" in js.Blend(pd.read_csv(sheet("Silo")), SPECS, total=2000).solve().warnings[0]


@pytest.mark.parametrize(
    ("column", "warning"),
    [
        (("Status", "ok", "ok", "held", "ok"), "'Status' was not read"),
        (("Notes", "", "max 5%", "", ""), "G3, 'max 5%', is a remark"),
        (("Freight", 0.1, 0, 0, 0), "adds nothing to the prices"),
        (("Höchstanteil", "", 10, "", ""), "Nothing uses the column 'Höchstanteil'"),
        (("Supplier", "Acme", "Bolt", "", ""), None),
        (("Density (kg/l)", 7.1, "", "n/a", 5), None),
    ],
)
def test_what_was_left_unused_is_a_warning_if_it_could_matter(column, warning, tmp_path):
    report = solve(save(tmp_path, after(*column)))
    assert report.cost == BEST
    assert any(warning in own for own in report.warnings) if warning else not report.warnings


def test_a_gap_is_refused_once_its_property_is_asked_for(tmp_path):
    path = save(tmp_path, after("Pb", 1, "", 2, 3))
    rules = {"lead": lambda shares, columns: shares @ columns["Pb"]}
    for ask in (
        lambda: js.Blend.read(path, total=2000).solve(specs={"pb": (None, 2)}),
        lambda: solve(path, "Fe+Pb<=5"),
        lambda: js.Blend.read(path, {"lead": (0, 2)}, rules=rules, total=2000),
    ):
        with pytest.raises(ValueError, match=r"G3 \(row 'turnings', column 'Pb'\) is empty"):
            ask()


def test_a_name_like_that_of_a_summary(tmp_path):
    assert solve(save(tmp_path, CSV.replace("ingot", "Total Mix 40"))).cost == BEST
    for name in ("Total Mix", "Max Blend"):
        path = save(tmp_path, CSV.replace("ingot", name))
        with pytest.raises(ValueError, match=f"A4.*--row '{name}=component'"):
            solve(path)
        assert solve(path, rows={name: "component"}).cost == BEST
    with pytest.raises(ValueError, match="is the sum of those above"):
        solve(save(tmp_path, CSV + "Total 2024,2.75,100,5000,26,270\n"))
    assert "taken for a summary" in solve(save(tmp_path, CSV + "Total,0.1,0,9,1,99\n")).warnings[0]


@pytest.mark.parametrize(
    "notes",
    [
        ("dry", '"', "", ""),
        ("dry", '"', '"', "wet"),
        ('"', "a", '"', "b"),
        ("dry", '"big bag', "", 'of 12"'),
        ("dry", "", "", '"'),
        ('"two\nlines, 1, 2"', '""""', '"a,b"', ""),
    ],
)
@pytest.mark.parametrize("place", [1, 6])
def test_a_stray_quote_swallows_no_rows(notes, place, tmp_path):
    pairs = zip([HEADER, *ROWS], ["Notes", *notes], strict=True)
    report = solve(save(tmp_path, text([*row[:place], note, *row[place:]] for row, note in pairs)))
    assert report.cost == BEST and list(report.recipe) == [row[0] for row in ROWS]


def test_a_formula_that_xlsxwriter_stored_as_zero(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER).astype(object)
    frame.loc[2, "cost"] = "=1+0.25"
    path = tmp_path / "charge.xlsx"
    frame.to_excel(path, index=False, engine="xlsxwriter")
    with pytest.raises(ValueError, match=r"B4.*formula with no saved value"):
        solve(path)
    with pd.ExcelWriter(path, engine="xlsxwriter") as writer:
        frame.to_excel(writer, index=False)
        writer.sheets["Sheet1"].write_formula("B4", "=1+0.25", None, 1.25)
    assert solve(path).cost == BEST


def test_hidden_sheets(tmp_path):
    def hide(sheet):
        sheet.sheet_state = "hidden"

    specs = [["Property", "Min", "Max"], ["Fe", None, 4], ["Zn", 78]]
    report = solve(workbook(tmp_path, hide, Charge=[HEADER, *ROWS], Specs=specs), None)
    assert report.cost == BEST and "'Specs' is hidden" in report.warnings[0]
    path = workbook(tmp_path, hide, Charge=[HEADER, *ROWS], Specs=specs, Old=[["Fe<=2"]])
    assert "hidden sheet 'Old' may bear on the answer" in solve(path, None).warnings[0]
    assert solve(workbook(tmp_path, hide, New=[HEADER, *ROWS], Old=[HEADER, ROWS[2]])).cost == BEST


@pytest.mark.parametrize(
    "other",
    [
        {"Targets": [["Region", "Sales"], ["North", 12]]},
        {"Limits": [["Account", "Min", "Max"], ["Acme", 1, 2]]},
        {"Lab": [["Test", "Min", "Max", "Mean"], ["Fe", 1, 2, 1.5]]},
        {"Log": [[1] * 2001]},
    ],
)
def test_an_unrelated_sheet_is_no_reason_to_refuse(other, tmp_path):
    assert solve(workbook(tmp_path, Charge=[HEADER, *ROWS], **other), sheet="Charge").cost == BEST


@pytest.mark.parametrize(
    "heading",
    ["Price/ Serving", "Cost [US$/kg AF]", "Price (In Indonesia rupiah per kg)", "价格（元/kg）"],
)
def test_headings_of_prices(heading, tmp_path):
    path = save(tmp_path, CSV.replace("cost", heading))
    assert solve(path).cost == BEST
    assert js.Blend(pd.read_csv(path), SPECS, total=2000).solve().cost == BEST


@pytest.mark.parametrize(("heading", "hint"), [("Delivered price", None), ("Wert", "HEADING")])
def test_a_hint_proposes_no_wrong_column(heading, hint, tmp_path):
    rows = [[row[0], i or "ID", *row[1:]] for i, row in enumerate([HEADER, *ROWS])]
    path = save(tmp_path, text(rows).replace("cost", heading))
    with pytest.raises(ValueError, match=re.escape(f"--column '{hint or heading}=cost'")):
        solve(path)
    assert solve(path, columns={heading: "cost"}).cost == BEST


def test_prices_on_another_sheet_or_in_another_file(tmp_path):
    path = workbook(tmp_path, Prices=PRICES, Analyses=ANALYSES)
    assert solve(path).cost == BEST and solve(path, sheet="Analyses").cost == BEST
    path = workbook(tmp_path, Analyses=ANALYSES, May=PRICES, June=[*PRICES[:2], *PRICES[3:]])
    with pytest.raises(ValueError, match="--prices 'May'"):
        solve(path)
    assert solve(path, prices="May").cost == BEST
    with pytest.raises(ValueError, match=r"A4, 'ingot', has no price in .*'June'"):
        solve(path, prices="June")
    german = (
        text([*PRICES, ["slag", 1]]).replace(",", ";").replace(".", ",").replace("1,25", "1,250")
    )
    prices = save(tmp_path, german, "prices.csv")
    for table in (text(ANALYSES), CSV.replace("0.25", "9")):
        report = solve(save(tmp_path, table), prices=prices)
        assert report.cost == BEST and "'slag'" in report.warnings[0]


def test_rounding_is_not_printed_as_a_component():
    """The limit is a hair above what the first component gives alone."""
    table = {"a": {"cost": 1, "p": 10}, "b": {"cost": 2, "p": 20}}
    report = js.Blend(table, {"p": (10 + 1e-8, None)}, total=1000).solve()
    assert report.recipe["b"] == 0 and report.proven and "(1 unused)" in str(report)


def test_the_time_limit_takes_in_the_diagnosis(monkeypatch):
    """On a clock that moves by a second at each reading, no solve is given time that is gone."""
    clock, given, milp = itertools.count(), [], optimize.milp

    def watched(*arguments, options, **keywords):
        given.append(time.monotonic() + options["time_limit"])
        return milp(*arguments, options=options, **keywords)

    rng = np.random.default_rng(0)
    values = rng.uniform(0, 1, (9, 8))
    table = {
        f"c{j}": {"cost": 1 + j, **dict(zip("abcdefghi", values[:, j], strict=True))}
        for j in range(8)
    }
    specs = dict.fromkeys("abcdefghi", (0.6, None))
    blend = js.Blend(table, specs, max_nonzero=2)
    whole = blend.solve()
    with monkeypatch.context() as patch:
        patch.setattr(optimize, "milp", watched)
        patch.setattr(time, "monotonic", lambda: next(clock))
        report = blend.solve(max_seconds=12)
    assert given and max(given) <= 13 and report.status == js.Status.INFEASIBLE
    assert "time ran out to tell if fewer do" in str(report) and "no fewer" in str(whole)
    assert (
        not js.Blend(table, {name: specs[name] for name in report.conflict}, max_nonzero=2)
        .solve()
        .success
    )
