"""Numbers with a meaning: their units, names and allowed values."""
