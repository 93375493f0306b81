"""A particle filter for Caputo equations with shocks, which shares no code with the product."""

import math

import numpy as np
from scipy import special


def _weights(q, steps):
    """Of a step's first and last rate in the fractional integral, so many steps after its start."""
    k = np.arange(1.0, steps + 1)
    whole = (k**q - (k - 1) ** q) / q
    last = k * whole - (k ** (q + 1) - (k - 1) ** (q + 1)) / (q + 1)
    return np.array([whole - last, last]).T / math.gamma(q)


@np.errstate(all="ignore")
def log_likelihood(rate, q, start, shocks, intervals, log_density, count, rng, parts=8):
    """Intervals have length 1. `log_density(k, y, before)` is row k's, at [state, particle]."""
    start = np.array(start, float)[:, None]
    weights, y = _weights(q, intervals * parts) / parts**q, np.tile(start, count)
    rates = np.zeros((intervals * parts, 2, *y.shape))
    total = log_density(0, start, start)[0]
    for k in range(intervals):
        before, push = y, np.array(shocks)[:, None] * rng.standard_normal(y.shape)
        for i in range(k * parts, (k + 1) * parts):
            rates[i, 0] = rate(y) + push * y
            past = start + np.tensordot(weights[i::-1], rates[: i + 1], 2)
            rates[i, 1] = rates[i, 0]
            for _ in range(4):
                y = past + weights[0, 1] * rates[i, 1]
                rates[i, 1] = rate(y) + push * y
        logs = np.nan_to_num(log_density(k + 1, y, before), nan=-np.inf)
        total += special.logsumexp(logs) - math.log(count)
        ends = np.cumsum(special.softmax(logs))
        kept = np.searchsorted(ends, (rng.uniform() + np.arange(count)) / count).clip(max=count - 1)
        y, rates[: i + 1] = y[:, kept], rates[: i + 1, ..., kept]
    return total
