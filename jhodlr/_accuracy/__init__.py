"""What a computation has lost, and the sizes that this is measured against."""
