"""Graphs as users have them: Python objects, matrices and files."""
