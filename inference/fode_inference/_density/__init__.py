"""The log density of a vector. Hands on a `Posterior`."""
