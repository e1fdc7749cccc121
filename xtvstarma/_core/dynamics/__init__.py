"""What a model does to its shocks."""
