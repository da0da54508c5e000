"""Compare, sweep, size and bench."""
