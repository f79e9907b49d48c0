"""The profile likelihood ratio: its exact fits, its toys, and the scan that inverts a test."""
