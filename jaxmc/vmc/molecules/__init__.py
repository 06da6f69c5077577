"""Atoms and molecules, in atomic units."""
