"""Each triangle of a HODLR matrix as a recurrence over its leaves, which a scan can walk."""
