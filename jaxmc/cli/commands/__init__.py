"""One module a command. Each has a `register(app)`, and imports JAX only inside its functions."""
