"""QR of a matrix in parts that are factored independently. docs/parts.md derives it."""
