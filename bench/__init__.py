"""Benchmarks of jaxopt_simplex beside its peers. Run them with ``python -m bench``."""
