"""Proofs of a global optimum, by branch and bound on intervals."""
