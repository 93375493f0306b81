"""Diagnostics, marginal likelihoods and Bayes factors. Hands on findings and scores."""
