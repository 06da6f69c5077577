"""Reads and rewrites traced functions."""
