"""The ways in which a study analyses each experiment. Each owns its options."""
