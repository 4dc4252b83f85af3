"""The Markov transitions. They know arrays and a callable, and are compiled by numba."""
