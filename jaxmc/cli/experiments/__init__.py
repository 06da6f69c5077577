"""Batch experiments: a grid read from a file, the store of its finished points, and the loop that fills it."""
