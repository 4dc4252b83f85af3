"""Marginalising integers out of a density, and drawing them from their conditional afterwards."""
