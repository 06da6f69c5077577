"""Multi-spin coding: 32 spins to a word."""
