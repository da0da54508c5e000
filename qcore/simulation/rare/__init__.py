"""Small losses, simulated by splitting. docs/rare-losses.md has the method."""
