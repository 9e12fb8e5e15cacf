"""The public matrix type, and the functions of it that need no factorization."""
