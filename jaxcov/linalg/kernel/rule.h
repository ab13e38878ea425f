// The arithmetic of the eigenvalue rule that the CPU kernel and the CUDA kernel have in common.
// V is a vector of lanes on a CPU, and one float on a GPU. rules/slope.py has the definition.
#pragma once

namespace jaxcov {
namespace {

template <class V>
INLINE V larger(V a, V b) { return a > b ? a : b; }

// The slope at some floor, from how far it raises the eigenvalues and its ceiling lowers them.
// `pull` is kappa, which may be infinite, or its inverse for the likelihood.
template <class V>
INLINE V slope(V raised, V lowered, V pull) { return raised - (lowered > V{} ? pull * lowered : V{}); }

// The eigenvalues at the floor and at the ceiling. Sums are taken over a share of each.
template <class V>
struct Tally {
  V lows, highs, low_sum, high_sum;
};

template <class V>
struct Levels {
  V floor, ceiling;
  V step;  // the floor, per unit of the level that is solved for
  V weight;  // of the eigenvalues in that level
};

// With the clipped eigenvalues known, the slope is linear and this is its root.
template <class V, class Mask, class T>
INLINE Levels<V> levels(Tally<V> clipped, Mask lifted, V sigma2, V kappa, T share, bool likelihood) {
  const auto [lows, highs, low_sum, high_sum] = clipped;
  const V one = V{} + T(1);
  const V step = highs > V{} ? one / kappa : one;
  const V weight = larger<V>(likelihood ? lows + highs : highs + step * step * lows, one);
  const V level = (likelihood ? low_sum + step * high_sum : high_sum + step * low_sum) / (share * weight);
  const V floor = lifted ? larger<V>(likelihood ? level : level * step, sigma2) : sigma2;
  const V ceiling = likelihood ? kappa * floor : lifted ? level : kappa * sigma2;
  return {floor, ceiling, step, weight};
}

// A diagonal entry plus a floor that survives rounding, as `rebuild` in decomposition.py defines it.
template <class V, class T>
INLINE V with_floor(V entry, V floor, V top, T dimension, T epsilon) {
  constexpr T min_floor_epsilons = 3;
  const V size = dimension * entry < top ? dimension * entry : top;
  return entry + larger<V>(floor, min_floor_epsilons * epsilon * size);
}

}  // namespace
}  // namespace jaxcov
