"""What a fit varies: parameters, their priors, and the unit cube of its searches."""
