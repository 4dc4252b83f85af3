"""Fitting the posterior's shape: its modes, and a transport map for each."""
