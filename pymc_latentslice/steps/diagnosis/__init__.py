"""Explaining trouble, and mending a start."""
