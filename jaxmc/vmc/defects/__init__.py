"""Looks for what makes the mean local energy of a trial function differ from its true energy."""
