"""The values of a panel: their census, their screening, and the model's scale."""
