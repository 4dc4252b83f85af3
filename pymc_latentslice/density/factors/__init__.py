"""Proving what reads what, and so which sites may move together."""
