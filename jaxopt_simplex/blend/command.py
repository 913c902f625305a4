"""The `blend` command. A linear blend never imports JAX, which takes longer than all the rest."""

import argparse
import contextlib
import io
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..core.status import Status
from .formula import Formula, Stock
from .headings import MEANINGS
from .inputs import positive
from .plan import plan_contents, plan_tables, stock_in, summarise_plan, unstocked, uses_of
from .sheets.options import ROW_ROLES, Options
from .sheets.read import Grade, read_grades
from .sheets.write import as_json, format_of, write
from .summary import Labels, Summary, as_text, contents, summarise, tables

#: Python itself exits with 1 on a crash, and argparse with 2 on a bad option.
_SOLVED, _BAD_INPUT, _INFEASIBLE, _NO_OPTIMUM = 0, 2, 3, 4


def declare(commands: Any) -> None:
    """Add the command to a parser's subparsers."""
    about = "Find the cheapest recipe from a table of components in a CSV, TSV or Excel file."
    codes = "Exit codes: 0 solved, 2 bad input, 3 infeasible, 4 unbounded or out of time."
    parser = commands.add_parser("blend", help=about, description=about, epilog=codes)
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add("--total", type=_total, default=..., help="the size of the batch (default 1), or 'free'")
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--spec", **many, help="such as 'Fe<=3', '(RON+MON)/2>=87' or 'Ethanol<=10%%'; repeatable")
    where = "a file or a sheet of specifications, for one blend or by grade"
    add("--specs", "--grades", **many, metavar="WHERE", help=where)
    add("--rule", **many, help="such as 'RVP=index 1.25' or 'octane=90*a+80*b-5*a*b'; repeatable")
    add("--rules", **many, metavar="WHERE", help="a file or a sheet of rules")
    add("--prices", metavar="WHERE", help="a file or a sheet of prices, by component")
    add("--max-nonzero", type=_count, metavar="K", help="use at most K components")
    add("--penalty", type=float, metavar="WEIGHT", help="charge for missing a specification")
    add("--maximize", "--maximise", metavar="PROPERTY", help="seek its greatest value")
    add("--minimize", "--minimise", metavar="PROPERTY", help="seek its least value")
    add("--max-cost", type=float, metavar="COST", help="the most that the batch may cost")
    add("--max-seconds", type=float, metavar="S", help="the time for the whole solve")
    # Shortenings that were unambiguous in an earlier version.
    add("--m", "--ma", "--max", "--max-", dest="max_nonzero", type=_count, help=argparse.SUPPRESS)
    add("--r", dest="row", **many, type=_pair, help=argparse.SUPPRESS)
    add("--p", "--pe", dest="percent", help=argparse.SUPPRESS)
    add("--json", action="store_true", help="print JSON in place of the report")
    add(
        "-o", "--output", "--out", **many, type=Path, help="write a .json, .csv, .tsv or .xlsx file"
    )
    add = parser.add_argument_group("where the sheet leaves a doubt").add_argument
    add("--sheet", help="the sheet that holds the table")
    add("--column", **many, type=_pair, metavar="HEADING=ROLE", help=", ".join(MEANINGS))
    add("--row", **many, type=_pair, metavar="NAME=ROLE", help=", ".join(ROW_ROLES))
    add("--encoding", help="such as cp1251 or shift_jis")
    add("--delimiter", type=lambda text: "\t" if text in ("tab", r"\t") else text)
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--percent", metavar="HOW", help="'shown' reads 15%% as 15, and 'fraction' as 0.15")
    add("--blank", type=float, metavar="VALUE", help="the value of a property's empty cell")
    add("--unit", help="that of the total, such as t; prices and limits in others are converted")


def run(options: argparse.Namespace) -> int:
    """Solve, print and write; return the exit code."""
    try:
        inputs = [options.file, *options.specs, *options.spec, *options.rules, *options.rule]
        for path in options.output:
            _check_output(path, [*inputs, options.prices or ""])
        summary = _solve(options)
        several = "products" in summary
        for path in options.output:
            write(path, summary, plan_tables(summary) if several else tables(summary))
    except (OSError, TypeError, ValueError) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}."
        print(as_text([f"Error: {cause}"]), file=sys.stderr)
        return _BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack a name's letters
    for warning in summary["warnings"] if options.json else ():
        print(as_text([f"Warning: {warning}"]), file=sys.stderr)
    parts = plan_contents if several else contents
    print(as_json(summary) if options.json else as_text(parts(summary)))
    if summary["success"]:
        return _SOLVED
    return _INFEASIBLE if summary["status"] == Status.INFEASIBLE.name else _NO_OPTIMUM


def _solve(options: argparse.Namespace) -> Summary:
    names = ("sheet", "encoding", "delimiter", "decimal", "percent", "blank", "prices", "unit")
    how = Options(
        columns=dict(options.column),
        rows=dict(options.row),
        **{name: getattr(options, name) for name in names},
    )
    specs, rules = options.specs + options.spec, options.rules + options.rule
    goals = [own for own in (options.maximize, options.minimize) if own is not None]
    grades = read_grades(options.file, specs, rules, options.total, how, goals)
    goal = {name: getattr(options, name) for name in ("maximize", "minimize", "max_cost")}
    if any(own is not None for own in goal.values()):
        if len(grades) > 1:
            raise ValueError("--maximize, --minimize and --max-cost are for one blend, not grades.")
        grades = {None: next(iter(grades.values()))}
    formulas = {
        name: Formula.of(*grade, options.max_nonzero).with_goal(**goal)
        for name, grade in grades.items()
    }
    for formula in formulas.values():
        formula.refuse_stray_rules()
    seconds = None if options.max_seconds is None else positive("max_seconds", options.max_seconds)
    with _output_to_stderr():
        if options.penalty is None and all(formula.linear for formula in formulas.values()):
            return _by_highs(formulas, seconds)
        return _by_search(grades, options, goal)


def _by_highs(formulas: dict[Any, Formula], seconds: float | None) -> Summary:
    from .linear.solve import Posed  # a refusal need not wait for SciPy

    owns, amounts = list(formulas.values()), {}
    if None not in formulas:
        amounts, owns = stock_in(own.table for own in owns), list(map(unstocked, owns))
    stock = Stock(uses_of(amounts, owns), np.array(list(amounts.values())))
    deadline = None if seconds is None else time.monotonic() + seconds
    found = Posed(owns, stock).solve([own.table.cost for own in owns], deadline)
    labels = list(map(Labels.of, owns))
    summaries = {
        name: summarise(label, figures, x, found.status, figures.cost)
        for name, label, figures, x in zip(
            formulas, labels, found.figures, found.amounts, strict=True
        )
    }
    if None in formulas:
        return summaries[None]
    figures = stock.amounts, found.stock_values, found.stock_conflict
    return summarise_plan(summaries, labels, list(amounts), *figures)


def _by_search(grades: dict[Any, Grade], options: argparse.Namespace, goal: Any) -> Summary:
    import jax

    from .model import Blend
    from .products import Products

    shared = {"max_nonzero": options.max_nonzero, "penalty": options.penalty}
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the report has them
        blends = {
            name: Blend(own.table, own.specs, rules=own.rules, total=own.total, **shared)
            for name, own in grades.items()
        }
        if None in blends:
            return blends[None].solve(max_seconds=options.max_seconds, **goal).to_dict()
        return Products(blends).solve(max_seconds=options.max_seconds).to_dict()


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """HiGHS prints a line of its own now and then, which would spoil the JSON."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _check_output(path: Path, inputs: list[Any]) -> None:
    format_of(path)
    if path.exists() and any(os.path.exists(own) and path.samefile(own) for own in inputs):
        raise ValueError(f"{path} is an input, and would be overwritten. Choose another name.")


def _total(text: str) -> float | None:
    try:
        return None if text.casefold() in ("free", "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a plain number nor 'free'") from None


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _pair(text: str) -> tuple[str, str]:
    name, _, role = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=ROLE")
    return name, role.strip().casefold()
