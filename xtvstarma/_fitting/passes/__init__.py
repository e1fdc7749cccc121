"""Running a model over blocks of data."""
