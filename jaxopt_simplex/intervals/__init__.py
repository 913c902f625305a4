"""Interval arithmetic on a traced function: its values and slopes over many boxes at once."""
