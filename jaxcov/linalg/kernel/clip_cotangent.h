// The backward pass of the Frobenius and likelihood rules, in lanes: the transposed derivative of
// `balance` in rules/slope.py. Here `by_x` is the cotangent of x.
#pragma once
#include "frobenius.h"

namespace jaxcov {
namespace {

// d, sigma2, kappa; the clipped values' cotangent -> the cotangents of those three
template <class L>
void clip_cotangent(const Job& job, Group<L> group) {
  using T = typename L::Scalar;
  using V = typename L::V;
  const bool likelihood = job.settings[0];
  const Index n = job.in[0].columns;
  const V* d = group.load_vector(job.in[0]);
  const V sigma2 = group.load_scalar(job.in[1]);
  const V kappa = group.load_scalar(job.in[2]);
  V* by_values = group.load_vector(job.in[3]);
  const Clipped<L> clipped = clip_checked(group, n, d, sigma2, kappa, likelihood);

  const V zero{};
  const V one = L::all(1);
  V floor_count{}, ceiling_count{}, by_floor{}, by_ceiling{};
  for (Index i = 0; i < n; ++i) {
    floor_count += L::keep(clipped.at_floor(i), one);
    ceiling_count += L::keep(clipped.at_ceiling(i), one);
    by_floor += L::keep(clipped.at_floor(i), by_values[i]);
    by_ceiling += L::keep(clipped.at_ceiling(i), by_values[i]);
  }
  // Kappa may be infinite, but then nothing is at the ceiling.
  const auto is_capped = ceiling_count > zero;
  const V inverse_kappa = pick(is_capped, one / kappa, one);
  const V by_both = by_floor + L::keep(is_capped, kappa * by_ceiling);

  // A lifted floor and its ceiling follow a weighted mean of the clipped eigenvalues.
  V by_raised, by_lowered;
  if (likelihood) {
    by_raised = by_both / L::max(floor_count + ceiling_count, one);
    by_lowered = inverse_kappa * by_raised;
  } else {
    const V count = ceiling_count + inverse_kappa * inverse_kappa * floor_count;
    by_lowered = (by_ceiling + inverse_kappa * by_floor) / L::max(count, one);
    by_raised = inverse_kappa * by_lowered;
  }

  auto unless_spoiled = [&](V x) { return pick(clipped.valid, x, L::all(L::nan)); };
  V by_lifted_kappa{};
  for (Index i = 0; i < n; ++i) {
    const V value = inverse_kappa * clipped.values[i];
    const V sample_value = inverse_kappa * d[i];
    if (likelihood)
      by_lifted_kappa += L::keep(clipped.at_ceiling(i), by_values[i] * value - by_lowered * sample_value);
    else
      by_lifted_kappa -= L::keep(clipped.at_floor(i), by_values[i] * value + by_raised * (sample_value - T(2) * value));
    const V by_clipped = L::keep(clipped.lifted, pick(clipped.at_floor(i), by_raised, by_lowered));
    by_values[i] = unless_spoiled(pick(clipped.sides[i] == zero, by_values[i], by_clipped));
  }
  V by_sigma2 = unless_spoiled(L::keep(~clipped.lifted, by_both));
  V by_kappa = unless_spoiled(L::keep(is_capped, pick(clipped.lifted, by_lifted_kappa, sigma2 * by_ceiling)));
  group.store_vector(job.out[0], by_values);
  group.store_vector(job.out[1], &by_sigma2);
  group.store_vector(job.out[2], &by_kappa);
}

}  // namespace
}  // namespace jaxcov
