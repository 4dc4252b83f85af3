"""Summing integers out of a density, and drawing them again."""
