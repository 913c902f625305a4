"""Run the benchmark suites and write docs/benchmarks.md."""

import argparse
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

from bench.fresh import ROOT, in_fresh_process
from bench.report import publish
from bench.section import Options

SUITES = (
    "statuses",
    "first_answers",
    "broad",
    "trajectories",
    "simplex",
    "box",
    "nist",
    "hard",
    "lanes",
    "gpu",
    "fits",
    "fit_statistics",
    "cutest",
    "constrained",
    "bbob",
    "dear",
    "integers",
    "proofs",
    "minima",
    "paper",
    "portfolio",
    "fronts",
    "studies",
    "blend",
    "batch",
    "overheads",
    "black_boxes",
    "scaling",
    "precision",
)
"""The modules of this package that have a ``run(options) -> Section``, in the page's order."""

#: With no driver, JAX would otherwise drop its CUDA plugin, and with it the compiler.
ENVIRONMENTS = {"gpu": {"JAX_PLATFORMS": "cpu"}}
QUICK_INSTANCES = 2


def parse(argv: list[str] | None) -> tuple[list[str], Options]:
    """Return the suites to run and their options."""
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="run a few problems, and leave the docs alone")
    add("--only", default=",".join(SUITES), metavar="A,B", help=f"of: {', '.join(SUITES)}")
    add("--data", type=Path, default=Options.data, metavar="DIR", help="the public problems")
    add("--instances", type=int, help=f"of each problem (default {Options.instances})")
    add("--cap-scale", type=float, default=Options.cap_scale, help="multiplies every time cap")
    add("--patience", type=int, help="first failures that stop a peer (default: none do)")
    given = parser.parse_args(argv)
    names = given.only.split(",")
    if unknown := [name for name in names if name not in SUITES]:
        parser.error(f"no suite is called {unknown[0]!r}; choose from {', '.join(SUITES)}")
    if given.instances is None:
        given.instances = QUICK_INSTANCES if given.quick else Options.instances
    if given.patience is None:
        given.patience = given.instances
    if not (given.instances > 0 and given.cap_scale > 0 and given.patience > 0):
        parser.error("--instances, --cap-scale and --patience must be positive")
    data = given.data.resolve()
    return names, Options(data, given.quick, given.instances, given.cap_scale, given.patience)


def main(argv: list[str] | None = None) -> int:
    """Run each suite in its own process, so that a crash loses only that one."""
    names, options = parse(argv)
    results = ROOT / "bench" / "results"
    folder = results / "quick" if options.quick else results
    page = (folder if options.quick else ROOT / "docs") / "benchmarks.md"
    settings = {**asdict(options), "data": str(options.data)}
    if not options.data.is_dir():
        print(f"There is no {options.data}: problems that need its data are left out.")
    failed = []
    for name in names:
        print(name, flush=True)
        try:
            own = ENVIRONMENTS.get(name, {})
            in_fresh_process("bench.report:run_and_store", name, settings, str(folder), **own)
        except subprocess.CalledProcessError:
            failed.append(name)
    publish(SUITES, folder, page)
    print(f"Wrote {page}")
    if failed:
        print(f"Failed, so any earlier results stand: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
