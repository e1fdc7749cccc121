"""The fit of ``transform="rain"``, and its passes over data."""
