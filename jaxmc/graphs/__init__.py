"""What spins sit on: lattices and graphs, their colourings, their layouts in memory, and their clusters."""
