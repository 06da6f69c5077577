"""The driver for Markov chains."""
