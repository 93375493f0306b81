"""A pytree whose methods are also called outside JAX, many times a second."""

import equinox as eqx


class Module(eqx.Module):
    # Equinox makes each bound method a pytree, which takes far longer than NumPy's arithmetic.
    __getattribute__ = object.__getattribute__
