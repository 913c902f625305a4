"""Entry points, the defaults, restarts, constraints, batching and derivatives. Private."""
