"""Networks whose steady state is a product over their stations."""
