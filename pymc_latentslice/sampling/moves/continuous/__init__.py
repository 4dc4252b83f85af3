"""Moves of continuous variables."""
