"""The driver that every decomposition shares, and what a method supplies to it."""
