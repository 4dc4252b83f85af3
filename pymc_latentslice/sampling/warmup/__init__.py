"""Warm-up: location, covariance, choice of moves and work per draw. Knows arrays."""
