"""The problem, the result, the method protocol and its one loop. Private."""
