"""The file formats of GHCN-Daily."""
