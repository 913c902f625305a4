"""Pareto fronts of several objectives, built on the solver."""
