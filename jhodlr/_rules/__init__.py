"""Derivatives that every factorization takes from A itself, and not from its factors.

Differentiating the factors would miss any tangent that changes a rank. These rules do not.
"""
