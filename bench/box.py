"""The box suite."""

from bench.peers import IN_BOX
from bench.problems import box_suite
from bench.race import mean_speedup, race, summarise
from bench.section import Options, Section, goals

QUICK = ("rastrigin-10-rotated", "rosenbrock-10")
METHOD = """\
Each function is shifted at random for each instance, and solved means within 1e-4 of the optimum. \
The number in a name is the count of variables (of atoms, for Lennard-Jones, which has no shift). \
All but Rosenbrock and the ellipsoid count as multimodal. L-BFGS-B, dual_annealing, basinhopping \
and the polish of differential_evolution get exact gradients from one jitted call. \
differential_evolution and pycma (IPOP) evaluate in vectorised calls. evosax's CMA-ES runs under \
`jit`, on multimodal problems with its default population and a large one in turn. All restart \
until the cap."""


def run(options: Options) -> Section:
    """Race the default in boxes."""
    problems = [p for p in box_suite(options.data) if not options.quick or p.name in QUICK]
    heats = race(problems, IN_BOX, options)
    rows = [mean_speedup("multimodal problems", [h for h in heats if h.problem.multimodal], 15)]
    if decided := [heat for heat in heats if heat.speedup is not None]:
        worst = min(decided, key=lambda heat: heat.speedup)
        met = worst.speedup >= 0.5 and worst.ours.successes > 0
        rows.append(("Least speed-up", f"{worst.verdict} ({worst.problem.name})", "≥ 0.5×", met))
    return summarise("Boxes", METHOD, heats, goals(rows), (), options)
