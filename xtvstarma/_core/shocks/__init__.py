"""How the shocks of one time hang together, at a cost linear in stations."""
