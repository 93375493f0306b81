"""Sentences, figures and pages from a fit's record."""
