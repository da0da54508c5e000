"""Network methods, one module each, and the driver that the decompositions share."""
