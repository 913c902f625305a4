"""ESA's GTOP trajectories as black boxes, beside three peers with the same number of calls."""

import numpy as np
from scipy.stats import rankdata

import jaxopt_simplex as js
from bench.peers.budgeted import PEERS
from bench.problems.real import Task, trajectories
from bench.section import Options, Section, figures3, goals, table

CALLS, KEYS, OURS = 50_000, 15, "jaxopt_simplex"
#: The default was tuned on these, with other keys. The rest were not run until it was finished.
TUNED = ("Cassini1", "Gtoc1", "Messenger", "Cassini2")


def values(task: Task, solver: str, keys: int) -> list[float]:
    """Return the least value of each run."""
    if solver != OURS:
        box = task.domain.lower, task.domain.upper
        return [PEERS[solver](task.fun, *box, CALLS, key) for key in range(keys)]
    fun = js.black_box(task.fun)
    return [float(js.minimize(fun, task.domain, max_evals=CALLS, key=k).fun) for k in range(keys)]


def section(found: dict[str, dict[str, list[float]]], best: dict[str, float]) -> Section:
    """Return the section for each problem's values by solver."""
    solvers = [OURS, *PEERS]
    medians = {name: [np.median(own[solver]) for solver in solvers] for name, own in found.items()}
    met = []
    for name in filter(TUNED.__contains__, medians):
        ours, peer = medians[name][0], min(medians[name][1:])
        gap = (ours - peer) / abs(peer)
        met.append((f"{name}, over the best peer", f"{gap:+.1%}", "≤ +5%", gap <= 0.05))
    for label, tuned in (("tuned on", True), ("held out", False)):
        if rows := [row for name, row in medians.items() if (name in TUNED) == tuned]:
            ranks = rankdata(rows, axis=1).mean(axis=0)
            shown = f"{ranks[0]:.2f} (best peer {ranks[1:].min():.2f})"
            met.append((f"Mean rank, {label}", shown, "best", ranks[0] < ranks[1:].min()))
    cells = [
        [name, "tuned on" if name in TUNED else "held out", *map(figures3, [*row, best[name]])]
        for name, row in medians.items()
    ]
    keys = ", ".join(f"{solver} {len(own)}" for solver, own in next(iter(found.values())).items())
    method = (
        f"Each solver has {CALLS:,} calls. A cell is the median of the least values over the keys "
        f"({keys}); lower is better. BiteOpt and pycma restart, and L-SHADE is as published."
    )
    heads = ["Problem", "Half", *solvers, "Best known"]
    return Section("Space trajectories", method, [goals(met), table(heads, cells)])


def run(options: Options) -> Section:
    """Run every solver on every problem."""
    tasks, keys = (trajectories()[:1], 2) if options.quick else (trajectories(), KEYS)
    found = {t.name: {solver: values(t, solver, keys) for solver in (OURS, *PEERS)} for t in tasks}
    return section(found, {task.name: task.target for task in tasks})
