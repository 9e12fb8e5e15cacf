"""Users' functions as programs, which are compared by their steps and run with any numbers."""
