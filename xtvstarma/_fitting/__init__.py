"""Settings, the steps of a fit, and the result Dataset."""
