"""The search for expensive functions: a model of all evaluations so far chooses each next point."""
