"""Sites, independent solvers and shortcuts that the tests and benchmarks share."""
