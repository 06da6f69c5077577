"""Minimises the energy over the parameters of a trial function."""
