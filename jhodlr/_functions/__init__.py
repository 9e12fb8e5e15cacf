"""Functions of a matrix and matrix equations, each of which is one loop of `iteration.iterate`."""
