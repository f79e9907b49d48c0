"""Many simulated experiments and their summary."""
