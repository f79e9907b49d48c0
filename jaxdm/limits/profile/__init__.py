"""The two-sided profile likelihood ratio, from toys or from asymptotic formulas."""
