"""Finding the integers that can only move together, and how."""
