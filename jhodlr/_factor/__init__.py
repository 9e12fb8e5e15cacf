"""Factorizations, the solvers that stand on them, and their derivatives."""
