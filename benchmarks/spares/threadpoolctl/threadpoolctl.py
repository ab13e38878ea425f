"""No limit on BLAS's threads, for a machine that has only JAX."""

import contextlib


def threadpool_limits(*_, **__):
    return contextlib.nullcontext()
