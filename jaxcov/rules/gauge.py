"""The rule for any norm: the lowest minimiser of the convex function gauge(|lambda - d|).

One `level` is searched for. Until the floor is `lifted`, the level is the ceiling, over a floor of
sigma2. Once it is, the level is the floor, under a ceiling of kappa times it; that form also covers
an infinite kappa.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxcov._autodiff.arithmetic import bits, divide, power_of_two
from jaxcov._autodiff.markers import first_order_only
from jaxcov.rules.bounds import (
    Clipped,
    Flag,
    Mask,
    Scalar,
    Vector,
    clip,
    exceeds,
    share_ties,
    times_kappa,
)
from jaxcov.rules.norms import Gauge, Schatten

Pattern = Int[Array, ""]  # the bits of a float

# Tolerances, in machine epsilons: for an eigenvalue to tie with the floor, for the objective's
# slope to be negative, and for its gradient to have changed between two neighbouring levels.
FLOOR_TIE_EPSILONS = 4
SLOPE_EPSILONS = 4
GRADIENT_EPSILONS = 64
# The minimum is a kink if the slope jumps by this many times what its curvature explains.
MIN_KINK_RATIO = 8


class _Limits(NamedTuple):
    floor: Scalar
    ceiling: Scalar


class _Problem(NamedTuple):
    eigenvalues: Vector
    sigma2: Scalar
    kappa: Scalar
    lifted: Flag
    pinned: Mask  # held at the floor by the rank bound

    def limits(self, level: Scalar) -> _Limits:
        return _Limits(
            floor=jnp.where(self.lifted, level, self.sigma2),
            ceiling=jnp.where(self.lifted, times_kappa(level, self.kappa), level),
        )

    def changes(self, level: Scalar, near: Scalar) -> Vector:
        """|lambda_i - d_i| at `level`, on the linear pieces that hold just above `near`."""
        eigenvalues = self.eigenvalues
        limits = self.limits(level)
        nearby = self.limits(near)
        lowered = jnp.where(eigenvalues > nearby.ceiling, eigenvalues - limits.ceiling, 0)
        lowered = jnp.where(self.pinned, eigenvalues - limits.floor, lowered)
        return jnp.where(eigenvalues <= nearby.floor, limits.floor - eigenvalues, lowered)

    def rates(self, level: Scalar, near: Scalar) -> Vector:
        """The derivative of `changes` in the level."""
        _, rates = jax.jvp(lambda at: self.changes(at, near), (level,), (jnp.ones_like(level),))
        return rates


class _Bracket(NamedTuple):
    """Neighbouring floats, with the minimiser above the first and no higher than the second."""

    below: Scalar
    above: Scalar


class _Minimiser(NamedTuple):
    level: Scalar
    is_sigma2: Scalar  # 1 or 0: a number, so that it can be given a tangent


class _Inputs(NamedTuple):
    """What the level is differentiated in, or a derivative in each of those."""

    eigenvalues: Vector
    sigma2: Scalar
    kappa: Scalar


def minimise(
    gauge: Gauge,
    eigenvalues: Vector,
    sigma2: Scalar,
    kappa: Scalar,
    pinned_count: int,
    resolution: float,
) -> Clipped:
    """The nearest eigenvalues under `gauge`, with the lowest `pinned_count` at the floor."""
    result = jax.eval_shape(gauge, jax.ShapeDtypeStruct(eigenvalues.shape, eigenvalues.dtype))
    if getattr(result, "shape", None) != ():
        raise ValueError(f"a gauge must map a vector to one number, but this one gives {result}")
    objective = gauge.power_sum if isinstance(gauge, Schatten) else gauge

    # The floor is lifted if the objective falls as the floor rises from sigma2.
    pinned = jnp.arange(len(eigenvalues)) < pinned_count
    problem = _Problem(share_ties(eigenvalues, resolution), sigma2, kappa, jnp.array(True), pinned)
    lifted = _is_falling(objective, *jax.lax.stop_gradient((problem, sigma2)))
    problem = problem._replace(lifted=lifted)

    # At either end of its range, the level follows the parameters and not the eigenvalues.
    found = _lowest_minimiser(objective, problem)
    max_ceiling = times_kappa(sigma2, kappa)
    is_capped = ~lifted & (found.level >= max_ceiling)
    level = jnp.where(is_capped, max_ceiling, jnp.where(found.is_sigma2 > 0, sigma2, found.level))
    floor, ceiling = problem.limits(level)

    # Like `exceeds`, this leaves free an eigenvalue that sets the floor, as the search found it.
    margin = FLOOR_TIE_EPSILONS * float(jnp.finfo(eigenvalues.dtype).eps)
    slack = jnp.where(lifted, 1 - margin, jnp.ones_like(floor))
    at_floor = pinned | (eigenvalues < floor * slack) | (eigenvalues < sigma2)
    return clip(eigenvalues, floor, ceiling, at_floor, exceeds(eigenvalues, ceiling))


def _gradient(objective: Gauge, changes: Vector, scale: Scalar) -> Vector:
    """The objective's gradient, taken at unit scale, where no power of the changes overflows."""
    return jnp.nan_to_num(jax.grad(objective)(divide(changes, scale)))


def _is_falling(objective: Gauge, problem: _Problem, level: Scalar) -> Flag:
    """Whether the slope just above `level` is negative by more than its rounding error."""
    changes = problem.changes(level, near=level)
    terms = _gradient(objective, changes, changes.max()) * problem.rates(level, near=level)
    margin = SLOPE_EPSILONS * float(jnp.finfo(changes.dtype).eps)
    return (changes.max() > 0) & ((terms + margin * abs(terms)).sum() < 0)


def _bracket(objective: Gauge, problem: _Problem) -> _Bracket:
    """Bisects on the levels' bit patterns, so that a fixed number of steps reaches any scale."""

    def as_level(pattern: Pattern) -> Scalar:
        return jax.lax.bitcast_convert_type(pattern, problem.eigenvalues.dtype)

    def halve(_: Array, ends: tuple[Pattern, Pattern]) -> tuple[Pattern, Pattern]:
        below, above = ends
        middle = above - (above - below) // 2
        is_falling = _is_falling(objective, problem, as_level(middle))
        return jnp.where(is_falling, middle, below), jnp.where(is_falling, above, middle)

    highest = jnp.maximum(problem.eigenvalues[-1], problem.sigma2)
    just_under_sigma2 = jnp.full_like(highest, bits(problem.sigma2) - 1, bits(highest).dtype)
    step_count = jnp.finfo(highest.dtype).bits - 1  # one for each bit but the sign
    below, above = jax.lax.fori_loop(0, step_count, halve, (just_under_sigma2, bits(highest)))
    return _Bracket(as_level(below), as_level(above))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lowest_minimiser(objective: Gauge, problem: _Problem) -> _Minimiser:
    return _minimiser_in(_bracket(objective, first_order_only(problem)), problem)


@_lowest_minimiser.defjvp
def _lowest_minimiser_jvp(
    objective: Gauge, primals: tuple[_Problem], tangents: tuple[_Problem]
) -> tuple[_Minimiser, _Minimiser]:
    problem = first_order_only(primals[0])
    (tangent,) = tangents
    bracket = _bracket(objective, problem)

    # Work near 1, where the products of derivatives neither overflow nor vanish.
    unit = power_of_two(bracket.above)
    scaled_bracket = _Bracket(bracket.below / unit, bracket.above / unit)
    scaled_problem = problem._replace(
        eigenvalues=problem.eigenvalues / unit, sigma2=problem.sigma2 / unit
    )
    rates = _level_rates(objective, scaled_problem, scaled_bracket)
    level_tangent = (
        (rates.eigenvalues * tangent.eigenvalues).sum()
        + rates.sigma2 * tangent.sigma2
        + rates.kappa * unit * tangent.kappa
    )
    found = _minimiser_in(bracket, problem)
    return found, _Minimiser(level_tangent, jnp.zeros_like(found.is_sigma2))


def _minimiser_in(bracket: _Bracket, problem: _Problem) -> _Minimiser:
    is_sigma2 = bracket.below < problem.sigma2
    return _Minimiser(bracket.above, is_sigma2.astype(bracket.above.dtype))


def _level_rates(objective: Gauge, problem: _Problem, bracket: _Bracket) -> _Inputs:
    """The best level's derivatives, from the condition that fixes it.

    Where the objective is smooth, its slope is zero there. At a kink, the linear pieces on the two
    sides are equal. For either condition F = 0, the derivative in an input is -F_input / F_level.
    """
    below, above = bracket
    scale = problem.changes(below, near=below).max()
    gradient_below = _gradient(objective, problem.changes(below, near=below), scale)
    gradient_above = _gradient(objective, problem.changes(above, near=above), scale)
    rounding = GRADIENT_EPSILONS * float(jnp.finfo(above.dtype).eps)
    is_unchanged = abs(gradient_above - gradient_below) <= rounding * abs(gradient_below)
    gradient_above = jnp.where(is_unchanged, gradient_below, gradient_above)

    def gap_between_pieces(level: Scalar, inputs: _Inputs) -> Scalar:
        moved = problem._replace(**inputs._asdict())
        upper_piece = gradient_above * moved.changes(level, near=above)
        lower_piece = gradient_below * moved.changes(level, near=below)
        return (upper_piece - lower_piece).sum()

    def slope(level: Scalar, inputs: _Inputs) -> Scalar:
        moved = problem._replace(**inputs._asdict())
        changes = moved.changes(level, near=below)
        # This keeps out the infinite curvature that some gauges have at zero.
        changes = jnp.where(changes > 0, changes, 0)
        return (_gradient(objective, changes, scale) * moved.rates(level, near=below)).sum()

    inputs = _Inputs(problem.eigenvalues, problem.sigma2, problem.kappa)
    slope_jump, kink_by_input = jax.grad(gap_between_pieces, (0, 1))(below, inputs)
    curvature, slope_by_input = jax.grad(slope, (0, 1))(below, inputs)
    explained_jump = MIN_KINK_RATIO * curvature * (above - below)
    slope_error = rounding * abs(gradient_below * problem.rates(below, near=below)).sum()
    is_smooth = slope_jump <= explained_jump + slope_error

    def pick(if_smooth: Array, if_kink: Array) -> Array:
        return jnp.where(is_smooth, if_smooth, if_kink)

    by_level = pick(curvature, slope_jump)
    by_input = jax.tree.map(pick, slope_by_input, kink_by_input)
    return jax.tree.map(lambda rate: jnp.nan_to_num(-divide(rate, by_level)), by_input)
