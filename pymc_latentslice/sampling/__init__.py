"""Chains, their moves, and the warm-up that tunes them. Nothing here knows PyTensor."""
