"""Numerical engines for roots and norms. They work on plain arrays."""
