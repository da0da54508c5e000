"""Compiled kernels, built from ``pyx/``. Their callers validate all input."""
