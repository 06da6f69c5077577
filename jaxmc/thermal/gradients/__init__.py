"""Derivatives of thermal averages, as covariances with the derivative of the energy."""
