"""Every local minimum, or every root, from repeated descents."""
