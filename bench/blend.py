"""Blending from spreadsheets: the command, the samples, petrol, and designs of experiments."""

import itertools
import json
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np
import openpyxl
from scipy.optimize import LinearConstraint, linprog, milp

import jaxopt_simplex as js
from bench.fresh import ROOT
from bench.section import Options, Section, duration, goals, table

METHOD = """\
The command's time is the median over new processes, from their start to their exit. Its blend is \
random, with 300 components and 40 specifications, and its error is the worst difference from \
`linprog` in the cost, the shadow prices and the reduced costs, each relative to its largest. The \
recipes for `min_if_used` are linear, with four two-sided specifications, and only those count in \
which the least amounts raise the cost. A match is a success within 1e-6 of `milp`'s optimum. \
The petrol is three grades from one stock, with RVP by its power 1.25. Each fuel oil has 12 random \
components with least amounts, and a limit on its viscosity by the double logarithm. A design's \
efficiency is det(XᵀX)^(1/terms) for Scheffé's quadratic, against that of the published design, at \
the worst of three keys. McLean and Anderson's runs are the vertices of their region, the \
centroids of its faces, and its centroid."""

PLAN = ["Fe<=3", "Cu<=5", "Mn<=2", "Mg<=1.5", "Al>=75", "12.5<=Si<=15"]
PLAN_COST, STIGLER_COST = 296.2166, 0.1086623
STIGLER = (3, 70, 0.8, 12, 5, 1.8, 2.7, 18, 75)
#: The samples that must be refused, and a word of the cause.
REFUSED = {"plan_dupcol.csv": "repeated", "plan_requirement_row.csv": "'Requirement'"}
PETROL_COST, PAPER_COST = 3_767_321.53, 76.788391
PAPER = """name,cost,octane,density,sulphur
a,1.5,90.2,0.82,0.001
b,1.3,88.5,0.59,0.003
c,1.0,73.6,0.67,0.002
Min,,85,,
Max,,,0.68,0.002
"""
OCTANE = "octane = octane - 14.3*a*b - 9.8*a*c + 28.4*a*b*c"
FLARE = np.array([[0.4, 0.6], [0.1, 0.5], [0.1, 0.5], [0.03, 0.08]])


def _command(*arguments, repeats):
    """Return the median time of the command, and its last run."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxopt_simplex", "blend", *map(str, arguments)]
        run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
        times.append(time.perf_counter() - start)
    return float(np.median(times)), run


def _large_blend(folder, repeats):
    rng = np.random.default_rng(0)
    cost, upper, values = (
        rng.uniform(1, 9, 300),
        rng.uniform(2, 9, 300),
        rng.uniform(0, 9, (40, 300)),
    )
    least = 1.05 * values.mean(axis=1)
    best = linprog(cost, -values / 100, -least, np.ones((1, 300)), [100], np.c_[0 * upper, upper])
    expected = [best.fun], -best.ineqlin.marginals, best.lower.marginals + best.upper.marginals
    rows = [
        ["name", "cost", "max", *(f"p{i}" for i in range(40))],
        ["Min", "", "", *least.tolist()],
    ]
    rows += [[f"c{j}", *row] for j, row in enumerate(np.c_[cost, upper, values.T].tolist())]
    (folder / "large.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "large.xlsx")
    for kind in ("csv", "xlsx"):
        seconds, run = _command(folder / f"large.{kind}", "--total=100", "--json", repeats=repeats)
        own = json.loads(run.stdout)
        found = [own["cost"]], [*own["marginal_costs"].values()], [*own["reduced_costs"].values()]
        pairs = zip(found, expected, strict=True)
        error = max(np.abs(np.subtract(a, b)).max() / np.abs(b).max() for a, b in pairs)
        yield f"The command on a 300 × 40 .{kind}", duration(seconds), "≤ 2 s", seconds <= 2
        yield "Its error against `linprog`", f"{error:.0e}", "≤ 1e-7", error <= 1e-7


def _refusals(folder):
    (folder / "long.csv").write_text("name,cost,a\n" + "x,1,2\n" * 10**6)
    archive = zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/worksheets/sheet1.xml", "w") as part:
        for _ in range(1000):
            part.write(bytes(10**6))
    for name, what in (("long.csv", "a million rows"), ("bomb.xlsx", "a zip bomb of 1 GB")):
        seconds, run = _command(folder / name, repeats=1)
        refused = run.returncode == 2 and "too large" in run.stderr
        yield f"Refusing {what}", duration(seconds), "≤ 2 s", refused and seconds <= 2


def _recipe(seed, n):
    """Return the numbers of a recipe whose least amounts matter, and its optimum."""
    rng, eye = np.random.default_rng(1000 + seed), np.eye(n)
    while True:
        numbers = rng.uniform([1, 0.2, 0.03, *[0] * 4], [10, 0.6, 0.15, *[10] * 4], (n, 7)).T
        (cost, upper, least), values = numbers[:3], numbers[3:]
        middle = values @ rng.dirichlet(np.ones(n))
        blocks = [
            [values, 0 * values],
            [np.ones(n), np.zeros(n)],
            [eye, -eye * upper],
            [-eye, eye * least],
        ]
        low, high = np.r_[0.95 * middle, 1, [-np.inf] * 2 * n], np.r_[1.05 * middle, 1, [0] * 2 * n]
        rows = LinearConstraint(np.block(blocks), low, high)
        relaxed, best = (
            milp(
                np.r_[cost, 0 * cost],
                integrality=np.repeat([0, whole], n),
                bounds=(0, 1),
                constraints=rows,
                options={"mip_rel_gap": 0},
            )
            for whole in (0, 1)
        )
        if best.success and best.fun > relaxed.fun + 1e-6:
            return (cost, upper, least, values, middle), best.fun


@jax.jit
def _search(cost, upper, least, values, middle):
    specs = js.Constraint(lambda w: values @ w, 0.95 * middle, 1.05 * middle)
    domain = js.Simplex(len(cost), upper=upper, min_if_used=least)
    return js.minimize(lambda w: cost @ w, domain, constraints=specs)


def _least_amounts(n, count, share):
    matched = 0
    for seed in range(count):
        numbers, best = _recipe(seed, n)
        result = _search(*numbers)
        matched += bool(result.success and abs(result.fun / best - 1) <= 1e-6)
    goal = int(np.ceil(share * count))
    return f"`min_if_used`, {n} components", f"{matched} of {count}", f"≥ {goal}", matched >= goal


def _shared_stock():
    rng = np.random.default_rng(0)
    cost, stock, values = rng.uniform(1, 9, 20), rng.uniform(10, 25, 20), rng.uniform(0, 9, (20, 3))
    totals, least = np.array([40, 60, 80]), rng.uniform(0.9, 1.1, (3, 3)) * values.mean(axis=0)
    components = {
        f"c{j}": {"cost": cost[j], "stock": stock[j], **dict(zip("xyz", row, strict=True))}
        for j, row in enumerate(values)
    }
    specs = [{name: (low, None) for name, low in zip("xyz", own, strict=True)} for own in least]
    blends = {str(k): js.Blend(components, specs[k], total=totals[k]) for k in range(3)}
    rows = np.vstack([np.kron(np.diag(-1 / totals), values.T), np.tile(np.eye(20), 3)])
    sums = np.kron(np.eye(3), np.ones(20))
    joint = linprog(np.tile(cost, 3), rows, np.r_[-least.ravel(), stock], sums, totals)
    error = abs(float(js.blend.Products(blends).solve().cost) / joint.fun - 1)
    return "Three products against one joint LP", f"{error:.0e}", "≤ 1e-9", error <= 1e-9


def _plan_by_linprog(path):
    """Return the least cost of a clean copy of the aluminium charge."""
    cost, lower, upper, *values = np.loadtxt(
        path, delimiter=",", skiprows=1, usecols=range(1, 10)
    ).T
    rows = np.array([*values[:4], -values[4], -values[5], values[5]]) / 2000
    limits = [3, 5, 2, 1.5, -75, -12.5, 15]
    return linprog(cost, rows, limits, np.ones((1, 7)), [2000], np.c_[lower, upper]).fun


def _sample(path):
    """Return what became of a sample, and whether that is right."""
    try:
        cost = js.Blend.read(path, PLAN, total=2000).solve().to_dict()["cost"]
    except ValueError as error:
        return f"refused: {error}", path.name in REFUSED and REFUSED[path.name] in str(error)
    expected = _plan_by_linprog(path) if path.name == "plan_stock.csv" else PLAN_COST
    return f"{cost:.4f}", path.name not in REFUSED and abs(cost - expected) < 5e-5


def _stigler(path):
    names = path.read_text().splitlines()[0].split(",")[2:]
    specs = {name: (least, None) for name, least in zip(names, STIGLER, strict=True)}
    cost = float(js.Blend.read(path, specs, total=None).solve().cost)
    return "Stigler's diet", f"{cost:.7f}", str(STIGLER_COST), abs(cost - STIGLER_COST) < 5e-8


def _petrol(folder, repeats):
    line = folder / "petrol.csv", "--grades", folder / "petrol_grades.csv", "--rule=RVP=index 1.25"
    seconds, run = _command(*line, "--json", repeats=repeats)
    plan = json.loads(run.stdout)
    right = plan["proven"] and abs(plan["cost"] - PETROL_COST) < 0.005
    yield "Three grades of petrol", _verdict(plan, ",.2f"), f"{PETROL_COST:,.2f}, proven", right
    yield "That command", duration(seconds), "≤ 2 s", seconds <= 2


def _verdict(report, style):
    return (
        f"{report['cost_with_penalty']:{style}}, {'proven' if report['proven'] else 'not proven'}"
    )


def _paper(folder):
    (folder / "paper.csv").write_text(PAPER)
    line = folder / "paper.csv", "--rule", OCTANE, "--json"
    seconds, run = _command(*line, "--penalty=10", repeats=1)
    soft = json.loads(run.stdout)
    right = soft["proven"] and abs(soft["cost_with_penalty"] - PAPER_COST) < 1e-6
    found = f"{_verdict(soft, '.6f')}, in {duration(seconds)}"
    yield "The first paper's blend, by the command", found, f"{PAPER_COST}", right
    seconds, run = _command(*line, repeats=1)
    hard = json.loads(run.stdout)
    proof = "proven" if hard["proven_infeasible"] else "not proven"
    found = f"{', '.join(hard['conflict'])}: {proof}, in {duration(seconds)}"
    right = hard["proven_infeasible"] and len(hard["conflict"]) == 3
    yield "Its conflict, without the penalty", found, "all three, proven", right


def _fuel_oils(count, n=12):
    matched, eye = 0, np.eye(n)
    for seed in range(count):
        rng = np.random.default_rng(seed)
        viscosity, least = 10 ** rng.uniform(0.5, 3.5, n), rng.uniform(0.1, 0.4, n)
        cost, index = 9 - np.log(viscosity) + rng.uniform(0, 1, n), np.log(np.log(viscosity + 0.8))
        blocks = [[index, 0 * index], [np.ones(n), 0 * index], [eye, -eye], [-eye, eye * least]]
        high = np.r_[np.log(np.log(180.8)), 1, np.zeros(2 * n)]
        rows = LinearConstraint(np.block(blocks), np.r_[-np.inf, 1, [-np.inf] * 2 * n], high)
        whole, exact = np.repeat([0, 1], n), {"mip_rel_gap": 0}
        best = milp(
            np.r_[cost, 0 * cost], integrality=whole, bounds=(0, 1), constraints=rows, options=exact
        )
        oils = {j: {"cost": cost[j], "min if used": least[j], "v": viscosity[j]} for j in range(n)}
        report = js.Blend(oils, {"v": (None, 180)}, rules={"v": "index log(log(v + 0.8))"}).solve(
            key=seed
        )
        matched += bool(report.proven and abs(report.cost / best.fun - 1) <= 1e-6)
    return "Fuel oils, against `milp`", f"{matched} of {count}, proven", "all", matched == count


def _efficiency(ours, theirs):
    def log_det(x):
        matrix = np.column_stack([x, *(a * b for a, b in itertools.combinations(x.T, 2))])
        return np.linalg.slogdet(matrix.T @ matrix)[1] / matrix.shape[1]

    return np.exp(log_det(ours) - log_det(theirs))


def _extreme_vertices():
    """Return McLean and Anderson's 15 runs."""
    corners = np.array(
        [
            np.insert(ends, free, 1 - sum(ends))
            for free in range(4)
            for ends in itertools.product(*np.delete(FLARE, free, axis=0))
        ]
    ).round(9)
    vertices = np.unique(
        corners[((corners >= FLARE[:, 0]) & (corners <= FLARE[:, 1])).all(1)], axis=0
    )
    faces = [vertices[vertices[:, i] == end] for i in range(4) for end in FLARE[i]]
    return np.array([*vertices, *(own.mean(axis=0) for own in [*faces, vertices] if len(own) > 2)])


def _design(name, domain, published):
    times, plans = [], []
    for key in range(3):
        start = time.perf_counter()
        plans.append(np.asarray(js.design(domain, len(published), key=key)))
        times.append(time.perf_counter() - start)
    worst = min(_efficiency(plan, published) for plan in plans)
    found = f"{worst:.2%}; {duration(times[0])} at first, then {duration(min(times[1:]))}"
    return f"`js.design` against {name}", found, "≥ 100%", worst >= 1 - 1e-8


def _designs(sizes):
    for q in sizes:
        pairs = itertools.combinations_with_replacement(np.eye(q), 2)
        yield _design(f"the {{{q}, 2}} lattice", js.Simplex(q), np.mean(list(pairs), axis=1))
    flare = js.Simplex(4, lower=FLARE[:, 0], upper=FLARE[:, 1])
    yield _design("McLean and Anderson's flare", flare, _extreme_vertices())


def run(options: Options) -> Section:
    """Time the command, and check each kind of blend against SciPy."""
    count, folder = 1 if options.quick else options.instances, options.data / "sheets"
    with tempfile.TemporaryDirectory() as scratch:
        met = [*_large_blend(Path(scratch), 1 if options.quick else 5)]
        met += () if options.quick else [*_refusals(Path(scratch)), *_paper(Path(scratch))]
    met += [_shared_stock(), _least_amounts(12, count, 1)]
    met += [] if options.quick else [_least_amounts(40, count, 0.9)]
    met.append(_fuel_oils(2 * count))
    met += () if options.quick else _designs(range(3, 7))
    if not (folder / "stigler.csv").is_file():
        return Section(
            "Blending", METHOD, ["Left out, for want of their data: the sheets.", goals(met)]
        )
    with warnings.catch_warnings(action="ignore"):
        samples = {path.name: _sample(path) for path in sorted(folder.glob("plan*"))}
    right = sum(right for _, right in samples.values())
    met.append(("Sample sheets", f"{right} of {len(samples)} right", "all", right == len(samples)))
    met.append(_stigler(folder / "stigler.csv"))
    if (folder / "petrol.csv").is_file():
        met += _petrol(folder, 1 if options.quick else 5)
    outcomes = table(["Sheet", "Cost"], [(name, text) for name, (text, _) in samples.items()])
    return Section("Blending", METHOD, [goals(met), outcomes])
