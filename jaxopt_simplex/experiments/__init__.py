"""The design of experiments, built on the solver."""
