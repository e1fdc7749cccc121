"""A table of cells, and what its headings, numbers, dates and angles mean."""
