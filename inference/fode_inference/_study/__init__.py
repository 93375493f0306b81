"""A study, checked, with its priors. Hands on a `Setup`."""
