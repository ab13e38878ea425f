// The Frobenius rule and its derivative in lanes, so that `project` is one pass over memory.
// rules/slope.py and derivative.py hold the definitions; the tests keep the two in step.
#pragma once
#include "matrices.h"
#include "rule.h"

namespace jaxcov {
namespace {

// The projected eigenvalues and their derivatives. Their Jacobian in d is the identity on the free
// ones plus coupling coupling^T, where `coupling` is zero unless the floor has left sigma2.
template <class V>
struct Projected {
  V *values, *coupling, *by_sigma2, *by_kappa;
};

// With `likelihood` it is CML's rule. Without `rates`, only `values` is filled in, and `coupling`
// holds each eigenvalue's side. Returns the lanes whose floor is lifted above sigma2.
template <class L, class V = typename L::V>
INLINE typename L::Mask clip(Index n, const V* d, V sigma2, V kappa, bool likelihood, bool rates, Projected<V> out) {
  using Mask = typename L::Mask;
  using T = typename L::Scalar;
  // Sums could overflow, so they are taken over exact shares.
  const T count = T(Index(2) << (63 - __builtin_clzll(n)));
  const T share = 1 / count;
  const V zero{};
  const V one = L::all(1);
  const V inverse = one / kappa;
  const V pull = likelihood ? inverse : kappa;
  V* side = out.coupling;
  V* parts = out.by_kappa;
  for (Index i = 0; i < n; ++i) parts[i] = share * d[i];
  V raised{}, lowered{};
  for (Index j = 0; j < n; ++j) {
    raised += L::max(share * sigma2 - parts[j], zero);
    lowered += L::max(parts[j] - share * sigma2 * kappa, zero);
  }
  const Mask lifted = slope(raised, lowered, pull) < zero;
  const bool searched = L::any(lifted);
  V lows{}, highs{}, low_sum{}, high_sum{};
  Mask low{}, high{};
  for (Index i = 0; i < n; ++i) {
    const bool repeated = n > 16 && i > 0 && !L::any(d[i] != d[i - 1]);  // as the zeros are for K < N
    if (!repeated) {
      low = d[i] < sigma2;
      high = d[i] > kappa * sigma2;
    }
    if (searched && !repeated) {
      // The slope with the floor at d[i], and with the ceiling there.
      V own = parts[i];
      V ceiling = kappa * own;
      V floor = inverse * own;
      V under{};
      V over{};
      raised = lowered = zero;
      for (Index j = 0; j < n; ++j) {
        V gap = parts[j] - own;
        V excess = L::max(gap, zero);
        under += excess - gap;
        lowered += L::max(parts[j] - ceiling, zero);
        over += excess;
        raised += L::max(floor - parts[j], zero);
      }
      low |= lifted & (slope(under, lowered, pull) < zero);
      high &= ~low & (~lifted | (slope(raised, over, pull) > zero));
    }
    lows += L::keep(low, one);
    low_sum += L::keep(low, parts[i]);
    highs += L::keep(high, one);
    high_sum += L::keep(high, parts[i]);
    side[i] = L::keep(high, one) - L::keep(low, one);
  }
  Mask capped = highs > zero;
  const auto [floor, ceiling, step, weight] = levels<V>({lows, highs, low_sum, high_sum}, lifted, sigma2, kappa, share, likelihood);
  for (Index i = 0; i < n; ++i) out.values[i] = pick(side[i] < zero, floor, pick(side[i] > zero, ceiling, d[i]));
  if (!rates) return lifted;
  V unit = L::keep(lifted, one / L::sqrt(weight));
  V ceiling_rate = step * (T(2) * lows * floor - low_sum * count) * step / weight;
  V floor_rate = L::keep(lifted & capped, step * (ceiling_rate - floor));
  for (Index i = 0; i < n; ++i) {
    Mask low = side[i] < zero;
    Mask high = side[i] > zero;
    out.coupling[i] = pick(low, step * unit, L::keep(high, unit));
    out.by_sigma2[i] = L::keep(~lifted, pick(low, one, L::keep(high, kappa)));
    out.by_kappa[i] = pick(low, floor_rate, L::keep(high, pick(lifted, ceiling_rate, sigma2)));
  }
  return lifted;
}

template <class L, class V = typename L::V>
INLINE typename L::Mask bounds_in_range(V sigma2, V kappa) {
  using T = typename L::Scalar;
  return (sigma2 > T(0)) & (sigma2 <= L::largest) & (kappa >= T(1));
}

// What a rule makes of some eigenvalues.
template <class L>
struct Clipped {
  using V = typename L::V;
  using Mask = typename L::Mask;
  V* values;  // NaN where the input is not valid
  V* sides;  // -1 at the floor, 1 at the ceiling, and 0 if free
  Mask lifted, valid;
  INLINE Mask at_floor(Index i) const { return sides[i] < V{}; }
  INLINE Mask at_ceiling(Index i) const { return sides[i] > V{}; }
};

template <class L, class V = typename L::V>
Clipped<L> clip_checked(Group<L>& group, Index n, const V* d, V sigma2, V kappa, bool likelihood) {
  V* values = group.template take<V>(n);
  V* sides = group.template take<V>(n);
  V* spare = group.template take<V>(n);
  const auto lifted = clip<L>(n, d, sigma2, kappa, likelihood, false, {values, sides, nullptr, spare});
  auto valid = bounds_in_range<L>(sigma2, kappa);
  for (Index i = 0; i < n; ++i) valid &= L::abs(d[i]) <= L::largest;
  for (Index i = 0; i < n; ++i) values[i] = pick(valid, values[i], L::all(L::nan));
  return {values, sides, lifted, valid};
}

// Turns a = U^H dS U into U^H dM U. `diagonal` brings the share of sigma2 and kappa, and takes
// away the diagonal of a, which makes the whole map self-adjoint.
template <class Z, class V = typename Z::V>
void differentiate_frobenius(Matrix<Z> a, const V* d, const V* clipped, const V* coupling, V* diagonal) {
  using L = typename Z::L;
  const V zero{};
  const V one = L::all(1);
  auto is_free = [&](Index i) { return (clipped[i] == d[i]) & (coupling[i] == zero); };
  V shared{};
  for (Index i = 0; i < a.rows; ++i) shared += coupling[i] * a[i][i].re;
  for (Index i = 0; i < a.rows; ++i) {
    auto free = is_free(i);
    for (Index j = 0; j < i; ++j) {
      V gap = d[i] - d[j];
      V ratio = gap == zero ? zero : L::min(L::max((clipped[i] - clipped[j]) / gap, zero), one);
      a[i][j] = a[i][j] * (free & is_free(j) ? one : ratio);
      a[j][i] = a[i][j].conj();
    }
    V own = a[i][i].re;
    a[i][i] = Z{(free ? own : zero) + coupling[i] * shared + diagonal[i]};
    diagonal[i] = own;
  }
}

}  // namespace
}  // namespace jaxcov
