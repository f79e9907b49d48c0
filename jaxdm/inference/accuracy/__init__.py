"""Checking a fit's tables where its answer lies, and refining them if they are too coarse."""
