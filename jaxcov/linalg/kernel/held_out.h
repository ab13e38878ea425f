// The floor's refinement by a held-out snapshot, in lanes. rules/held_out.py defines it, and gives
// the reasons for its numbers.
#pragma once
#include "elementary.h"
#include "matrices.h"

namespace jaxcov {
namespace {

template <class L>
class HeldOut {
  using T = typename L::Scalar;
  using V = typename L::V;
  using Math = Elementary<L>;

  static constexpr T log_probe = 0.5;  // on either side of the tested floor
  static constexpr T probe = 1.6487212707001282;  // exp(log_probe)
  static constexpr T min_log_move = -1, max_log_move = 1.5;
  static constexpr T min_slope = 0.05;
  static constexpr T cheap_db = 1, dear_db = 1.5;
  static constexpr T trusted_snapshots_per_channel = 4, ample_snapshots_per_channel = 32;
  static constexpr T db_per_neper = 4.342944819032518;  // of a power

  Index count;
  V* x;  // each eigenvalue over the tested floor
  V k, n;

  typename L::Mask is_counted(Index i) const { return T(count - i) <= n; }
  static V clip(V value, T low, T high) { return L::min(L::all(high), L::max(L::all(low), value)); }

  V log_balance(T scale) const {
    V under{}, imaginary{}, real_rate{}, imaginary_rate{};
    for (Index i = 0; i < count; ++i) {
      const V ratio = x[i] * scale;
      const V soft_step = L::keep(is_counted(i), T(1) / (T(1) + ratio * ratio));
      const V bump = ratio * soft_step;
      under += soft_step;
      imaginary += bump;
      real_rate += T(2) * bump * bump;
      imaginary_rate += bump * (T(1) - T(2) * soft_step);
    }
    const V real = k - n + under;
    const V square = real * real + imaginary * imaginary;
    const V number = under + (real * real_rate + imaginary * imaginary_rate) / square;
    const V power = k * k * imaginary / square;
    return Math::log(number / power);
  }

  V predicted_loss_db(V move) const {
    V gain{}, interference{}, optimum{};
    for (Index i = 0; i < count; ++i) {
      const V truth = L::max(L::all(1), x[i]);
      const V weight = L::keep(is_counted(i), T(1) / L::max(move, x[i]));
      gain += weight;
      interference += weight * weight * truth;
      optimum += L::keep(is_counted(i), T(1) / truth);
    }
    return db_per_neper * Math::log(optimum * interference / (gain * gain));
  }

  V log_move() const {
    const V at_low = log_balance(probe);
    const V at_high = log_balance(1 / probe);
    const V slope = L::max(L::all(min_slope), (at_high - at_low) / (2 * log_probe));
    const V log_likeliest = -(at_low + at_high) / T(2) / slope;
    const V log_move = clip(log_likeliest + Math::log(T(1) + L::sqrt(n / k)), min_log_move, max_log_move);

    const V is_cheap = clip((dear_db - predicted_loss_db(Math::exp(log_move))) / (dear_db - cheap_db), 0, 1);
    const V is_trusted = (k / n - T(1)) / (trusted_snapshots_per_channel - 1);
    const V is_needed = ample_snapshots_per_channel * n / k;
    return is_cheap * L::min(L::all(1), L::min(is_trusted, is_needed)) * log_move;
  }

 public:
  // floor, eigenvalues, K, N -> the refined floor
  static void run(const Job& job, Group<L> group) {
    V floor = group.load_scalar(job.in[0]);
    HeldOut rule;
    rule.count = job.in[1].columns;
    rule.x = group.load_vector(job.in[1]);
    rule.n = group.load_scalar(job.in[3]);
    rule.k = L::max(rule.n, group.load_scalar(job.in[2]));
    for (Index i = 0; i < rule.count; ++i) rule.x[i] /= floor;
    floor *= Math::exp(rule.log_move());
    group.store_vector(job.out[0], &floor);
  }
};

}  // namespace
}  // namespace jaxcov
