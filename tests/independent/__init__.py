"""The physics written a second time, in NumPy and SciPy, for the tests to compare with."""
