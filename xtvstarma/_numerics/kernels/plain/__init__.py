"""Each compiled kernel again, in NumPy and SciPy, under the same name and with the same arguments.

Read these first: they say what a kernel computes, without the vector lanes. They run where numba
cannot, and tests/numerics/test_kernels.py holds the two forms equal.
"""
