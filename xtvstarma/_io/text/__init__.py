"""Text to a table: its delimiter, its header, its rows, and the block above it."""
