"""What is asked of a fit or of data."""
