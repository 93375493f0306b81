"""The density with process noise, by a Kalman filter on the solver's history.

It gives values and no gradients, for many points at once. Those points are the `member` axis, which
is the last of every array, so that the processor works on several with each instruction.
"""
