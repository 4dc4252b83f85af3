"""Moves of integers, and the searches that find where they are needed."""
