"""The numerical core: NumPy, SciPy and Numba only."""
