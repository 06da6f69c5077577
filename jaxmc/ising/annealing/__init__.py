"""Simulated annealing and population annealing, on the updaters of `simulate`."""
