"""Rewrites that make the terms of a density safe and cheap to evaluate."""
