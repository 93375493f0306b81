"""Modes, draws and checkpoints. Hands on `Draws`."""
