"""Moves of continuous variables and integers together."""
