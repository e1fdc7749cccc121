"""The inner loops, compiled by numba. ``plain`` has each again in NumPy; read those first.

Callers import a kernel from ``choice``, which falls back on the plain twin if numba fails, and pass
it the tuples of arrays in ``records``. A kernel allocates nothing, checks no bounds, and writes its
results into its arguments.

- ``lags``: products over tiles of lagged data.
- ``recursion``: the residual recursion, whose steps for missing values are in ``gaps``.
- ``completion`` and ``scattered``: the mean of the missing shocks, for many gaps and for few.
- ``kalman``: the paper's Kalman filter.
- ``rain``: the Gibbs sampler of a latent field.
- ``banded``: the band of a banded matrix's inverse.

They are built from the decorators in ``compiling``, the vectors of eight *lanes* in ``simd``, and
the matrix products in ``lanes``. Throughout, ``x != x`` tests for NaN, and ``at`` is a flat offset.
"""
