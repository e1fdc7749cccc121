"""What a fit found, and how it behaves."""
