"""The record of a fit, its storage, and forecasts. Hands on plain data."""
