"""Diagnosing sampling problems, and repairing a starting point of zero density."""
