"""The `fode` command. Its modules import the libraries only once a command runs."""

from ._app import main

__all__ = ["main"]
