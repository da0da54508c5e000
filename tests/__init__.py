"""A package, so that it wins over the stray ``tests`` that some peers install."""
