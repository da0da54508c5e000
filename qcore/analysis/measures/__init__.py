"""From what a method has solved to the measures and distributions that it reports."""
