"""What all factorizations share: the failures of their pivots, and derivatives taken from A itself.

Differentiating the factors would miss any tangent that changes a rank. These rules do not.
"""
