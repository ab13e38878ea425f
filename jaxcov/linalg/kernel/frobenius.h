// The Frobenius rule and its derivative in lanes, so that `project` is one pass over memory.
// rules/slope.py and derivative.py hold the definitions; the tests keep the two in step.
#pragma once
#include "lanes.h"

namespace jaxcov {
namespace {

// The projected eigenvalues and their derivatives. Their Jacobian in d is the identity on the free
// ones plus coupling coupling^T, where `coupling` is zero unless the floor has left sigma2.
template <class V>
struct Projected {
  V *values, *coupling, *by_sigma2, *by_kappa;
};

// With `likelihood` it is CML's rule, and only `values` is filled in.
template <class L, class V = typename L::V>
void clip(Index n, const V* d, V sigma2, V kappa, bool likelihood, Projected<V> out) {
  V* side = out.coupling;
  using Mask = typename L::Mask;
  const V zero{}, one = L::all(1), share = one / typename L::Scalar(n), inverse = 1 / kappa;
  const V pull = likelihood ? inverse : kappa;
  auto slope = [&](V floor, V ceiling) {  // means, as sums could overflow
    V raised{}, lowered{};
    for (Index i = 0; i < n; ++i) {
      raised += share * L::max(floor - d[i], zero);
      lowered += share * L::max(d[i] - ceiling, zero);
    }
    return raised - (lowered > zero ? pull * lowered : zero);
  };
  Mask lifted = slope(sigma2, kappa * sigma2) < zero;
  V lows{}, highs{}, low_sum{}, high_sum{};
  for (Index i = 0; i < n; ++i) {
    Mask low = d[i] < sigma2, high = d[i] > kappa * sigma2;
    if (L::any(lifted)) {
      low |= lifted & (slope(d[i], kappa * d[i]) < zero);
      if (L::any(high)) high &= ~lifted | (slope(d[i] * inverse, d[i]) > zero);
      high &= ~low;
    }
    lows += low ? one : zero, low_sum += low ? share * d[i] : zero;
    highs += high ? one : zero, high_sum += high ? share * d[i] : zero;
    side[i] = low ? -one : high ? one : zero;
  }
  Mask capped = highs > zero;
  if (likelihood) {
    V mean = (low_sum + inverse * high_sum) / (share * L::max(lows + highs, one));
    V floor = lifted ? L::max(mean, sigma2) : sigma2;
    for (Index i = 0; i < n; ++i) out.values[i] = side[i] < zero ? floor : side[i] > zero ? kappa * floor : d[i];
    return;
  }
  V step = capped ? inverse : one;  // the floor, per unit of the level that is solved for
  V weight = L::max(highs + step * step * lows, one);
  V level = (high_sum + step * low_sum) / (share * weight);
  V floor = lifted ? L::max(level * step, sigma2) : sigma2;
  V ceiling = lifted ? level : kappa * sigma2;
  V unit = lifted ? 1 / L::sqrt(weight) : zero;
  V ceiling_rate = step * (2 * lows * floor - low_sum / share) * step / weight;
  V floor_rate = lifted & capped ? step * (ceiling_rate - floor) : zero;
  for (Index i = 0; i < n; ++i) {
    Mask low = side[i] < zero, high = side[i] > zero;
    out.values[i] = low ? floor : high ? ceiling : d[i];
    out.coupling[i] = low ? step * unit : high ? unit : zero;
    out.by_sigma2[i] = lifted ? zero : low ? one : high ? kappa : zero;
    out.by_kappa[i] = low ? floor_rate : high ? (lifted ? ceiling_rate : sigma2) : zero;
  }
}

// Turns a = U^H dS U into U^H dM U. `diagonal` brings the share of sigma2 and kappa, and takes
// away the diagonal of a, which makes the whole map self-adjoint.
template <class Z, class V = typename Z::V>
void differentiate_frobenius(Matrix<Z> a, const V* d, const V* clipped, const V* coupling, V* diagonal) {
  using L = typename Z::L;
  const V zero{}, one = L::all(1);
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
