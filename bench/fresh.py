"""Calling a function in a new Python process, which has imported and compiled nothing."""

import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
SETTINGS = {
    "JAX_ENABLE_X64": "true",
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "JAXOPT_SIMPLEX_CACHE_DIR": "",
    # A suite and the processes that it starts share the GPU.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    # BLAS threads that spin between small calls slow SciPy's solvers and XLA alike.
    "OPENBLAS_NUM_THREADS": "1",
}


def in_fresh_process(name: str, *args: Any, **environment: str) -> Any:
    """Return ``module:function(*args)``. The arguments and the result travel as JSON."""
    finished = subprocess.run(
        [sys.executable, "-m", "bench.fresh", name, json.dumps(args)],
        cwd=ROOT,
        env={**os.environ, **SETTINGS, **environment},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(finished.stdout.splitlines()[-1])


def _serve(name: str, args: str) -> None:
    import jax

    # Handing each call to another thread doubles what a peer pays for a small objective.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    module, function = name.split(":")
    answer, sys.stdout = sys.stdout, sys.stderr
    print(json.dumps(getattr(import_module(module), function)(*json.loads(args))), file=answer)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
