"""Bundled models, and a generator of networks of any size."""

from qcore.examples.catalogue import example

__all__ = ["example"]
