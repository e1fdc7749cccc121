"""From moments to coefficients."""
