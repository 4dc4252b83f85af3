"""Fitting a transport map, under which one mode is close to a standard normal."""
