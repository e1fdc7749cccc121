"""One table to the series in it: the part of each column, the times, and the stations."""
