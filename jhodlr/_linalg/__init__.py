"""Solvers, determinants and matrix functions, with their derivative rules."""
