"""The storage of a HODLR matrix, its exact arithmetic, and its truncation."""
