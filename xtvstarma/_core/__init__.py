"""Numerics on plain arrays: nothing here imports xarray or dask."""
