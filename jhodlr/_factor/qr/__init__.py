"""The QR decomposition of a HODLR matrix, in two orders of the same arithmetic."""
