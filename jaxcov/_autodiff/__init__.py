"""The hand-written derivative rules, and arithmetic that is safe to differentiate.

A `tangent` is the first-order change of a value, as in `jax.jvp`.
"""
