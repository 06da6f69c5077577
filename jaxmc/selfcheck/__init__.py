"""What ``jaxmc check`` runs: known answers on the user's own device, and the two headline rates."""
