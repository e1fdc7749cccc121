"""From data to lagged columns, predictions and moments."""
