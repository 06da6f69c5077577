"""The ways to update spins, and the choice among them."""
