"""Event rates: the product of a halo, an interaction and a detector."""
