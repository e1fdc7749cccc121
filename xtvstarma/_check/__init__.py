"""The verbs that help to choose a model, and that test a fit.

``covariances`` holds the arithmetic of space-time autocorrelations. ``correlograms`` measures those
on data or residuals for ``acf`` and ``pacf``, and ``whiteness`` tests that they are zero.
``constancy`` tests whether a fit's curves vary, and ``selection`` compares candidate models.
"""
