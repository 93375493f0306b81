"""Solvers: `solve` checks its input, builds an integral equation and hands it to a method."""
