"""The HODLR type: its partition, its storage, exact arithmetic and truncation."""
