"""Sampling, projection and scaling for each kind of domain. Private."""
