"""Model-independent estimators: points of f1, moments and the two-target mass."""
