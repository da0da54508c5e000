"""Decompositions whose streams are matrix processes."""
