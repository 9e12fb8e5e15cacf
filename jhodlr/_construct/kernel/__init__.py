"""`from_kernel`: a matrix that is fitted to a few of its entries."""
