"""Decompositions that describe a stream by the moments of its gaps."""
