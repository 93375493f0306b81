"""A part of a study, which the search and the held-out score fit in place of the whole."""

from typing import NamedTuple


class Window(NamedTuple):
    since: float  # the model starts here, and its `<state>_0` apply here
    until: float
    ordinary: bool = False  # whether every order is set to 1
