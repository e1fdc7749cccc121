"""From any layout to a checked (time, station) panel."""
