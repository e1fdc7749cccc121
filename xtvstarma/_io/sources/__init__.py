"""Paths, patterns, archives and URLs to UTF-8 text."""
