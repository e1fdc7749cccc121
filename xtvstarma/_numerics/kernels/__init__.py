"""The compiled code. Importing any of it loads numba, so callers import it on use."""
