"""The rule for any norm: the lowest minimiser of the convex function gauge(h(u)).

One level t is searched for. While u <= 1 it is the ceiling, over a floor of sigma2. Once `lifted`
it is the floor, under a ceiling of kappa t; that form also covers an infinite kappa.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcov._autodiff.arithmetic import bits, divide, first_order_only, power_of_two
from jaxcov.rules.bounds import Clipped, Scalar, Vector, clip, exceeds, share_ties, times_kappa
from jaxcov.rules.norms import Gauge, Schatten


class Problem(NamedTuple):
    d: Vector
    sigma2: Scalar
    kappa: Scalar
    lifted: Bool[Array, ""]
    bound: Bool[Array, " N"]  # held at the floor by the rank bound

    def limits(self, t: Scalar) -> tuple[Scalar, Scalar]:
        floor = jnp.where(self.lifted, t, self.sigma2)
        return floor, jnp.where(self.lifted, times_kappa(t, self.kappa), t)

    def h(self, t: Scalar, near: Scalar) -> Vector:
        """|lambda_i - d_i| at t, on the linear pieces that hold just above `near`."""
        floor, ceiling = self.limits(t)
        near_floor, near_ceiling = self.limits(near)
        above = jnp.where(self.d > near_ceiling, self.d - ceiling, 0)
        above = jnp.where(self.bound, self.d - floor, above)
        return jnp.where(self.d <= near_floor, floor - self.d, above)

    def rates(self, t: Scalar, near: Scalar) -> Vector:
        return jax.jvp(lambda t: self.h(t, near), (t,), (jnp.ones_like(t),))[1]


def minimise(
    gauge: Gauge, d: Vector, sigma2: Scalar, kappa: Scalar, pinned: int, resolution: float
) -> Clipped:
    value = jax.eval_shape(gauge, jax.ShapeDtypeStruct(d.shape, d.dtype))
    if getattr(value, "shape", None) != ():
        raise ValueError(f"a gauge must map a vector to one number, but this one gives {value}")
    objective = gauge.power_sum if isinstance(gauge, Schatten) else gauge
    bound = jnp.arange(len(d)) < pinned
    problem = Problem(share_ties(d, resolution), sigma2, kappa, jnp.array(True), bound)
    lifted = _falling(objective, *jax.lax.stop_gradient((problem, sigma2)))
    problem = problem._replace(lifted=lifted)

    t, at_start = _lowest_minimiser(objective, problem)
    corner = times_kappa(sigma2, kappa)
    t = jnp.where(~lifted & (t >= corner), corner, jnp.where(at_start > 0, sigma2, t))
    floor, ceiling = problem.limits(t)
    # Like `exceeds`, this leaves free an eigenvalue that sets the floor, as the search found it.
    slack = jnp.where(lifted, 1 - 4 * float(jnp.finfo(d.dtype).eps), jnp.ones_like(floor))
    return clip(d, floor, ceiling, bound | (d < floor * slack) | (d < sigma2), exceeds(d, ceiling))


def _weights(objective: Gauge, h: Vector, size: Scalar) -> Vector:
    """The objective's gradient, taken at unit scale, where no power of h overflows."""
    return jnp.nan_to_num(jax.grad(objective)(divide(h, size)))


def _falling(objective: Gauge, problem: Problem, t: Scalar) -> Bool[Array, ""]:
    """Whether the slope just above t is negative by more than its rounding error."""
    h = problem.h(t, t)
    terms = _weights(objective, h, h.max()) * problem.rates(t, t)
    margin = 4 * float(jnp.finfo(h.dtype).eps)
    return (h.max() > 0) & ((terms + margin * abs(terms)).sum() < 0)


def _bracket(objective: Gauge, problem: Problem) -> tuple[Scalar, Scalar]:
    """Neighbouring floats around the minimiser, by bisection on their bit patterns."""

    def number(pattern: Array) -> Scalar:
        return jax.lax.bitcast_convert_type(pattern, problem.d.dtype)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[1] - (ends[1] - ends[0]) // 2
        falling = _falling(objective, problem, number(middle))
        return jnp.where(falling, middle, ends[0]), jnp.where(falling, ends[1], middle)

    top = jnp.maximum(problem.d[-1], problem.sigma2)
    start = jnp.full_like(top, bits(problem.sigma2) - 1, bits(top).dtype)
    below, above = jax.lax.fori_loop(0, 8 * top.dtype.itemsize - 1, halve, (start, bits(top)))
    return number(below), number(above)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lowest_minimiser(objective: Gauge, problem: Problem) -> tuple[Scalar, Scalar]:
    """The level, and 1 if that is sigma2 itself."""
    below, t = _bracket(objective, first_order_only(problem))
    return t, (below < problem.sigma2).astype(t.dtype)


@_lowest_minimiser.defjvp
def _(objective: Gauge, primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    """Differentiates the condition that fixes t: a zero slope or, at a kink, two equal pieces."""
    problem = first_order_only(primals[0])
    below, t = _bracket(objective, problem)
    unit = power_of_two(t)
    a, b = below / unit, t / unit

    def rescaled(d: Vector, sigma2: Scalar, kappa: Scalar) -> Problem:
        return problem._replace(d=d, sigma2=sigma2, kappa=kappa)

    point = (problem.d / unit, problem.sigma2 / unit, problem.kappa)
    here = rescaled(*point)
    size = here.h(a, a).max()
    before, after = (_weights(objective, here.h(end, end), size) for end in (a, b))
    noise = 64 * float(jnp.finfo(t.dtype).eps)
    after = jnp.where(abs(after - before) <= noise * abs(before), before, after)

    def kink(t: Scalar, *point: Array) -> Scalar:
        return (after * rescaled(*point).h(t, b) - before * rescaled(*point).h(t, a)).sum()

    def slope(t: Scalar, *point: Array) -> Scalar:
        h = rescaled(*point).h(t, a)
        h = jnp.where(h > 0, h, 0)  # keeps out the infinite curvature of some gauges at zero
        return (_weights(objective, h, size) * rescaled(*point).rates(t, a)).sum()

    jump, bend = (jax.grad(f, (0, 1, 2, 3))(a, *point) for f in (kink, slope))
    smooth = jump[0] <= 8 * bend[0] * (b - a) + noise * abs(before * here.rates(a, a)).sum()
    by_t, *by_point = (jnp.where(smooth, x, y) for x, y in zip(bend, jump, strict=True))
    by_d, by_sigma2, by_kappa = (jnp.nan_to_num(-divide(x, by_t)) for x in by_point)
    (moved,) = tangents
    dt = (by_d * moved.d).sum() + by_sigma2 * moved.sigma2 + by_kappa * unit * moved.kappa
    at_start = (below < problem.sigma2).astype(t.dtype)
    return (t, at_start), (dt, jnp.zeros_like(at_start))
