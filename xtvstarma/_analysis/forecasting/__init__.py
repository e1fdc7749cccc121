"""Running a fit over other times and data."""
