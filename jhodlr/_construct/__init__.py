"""Constructors of HODLR matrices."""
