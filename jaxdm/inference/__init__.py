"""Priors, likelihoods and what is done with a posterior."""
