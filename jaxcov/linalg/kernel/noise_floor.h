// AutoFNE's floor and its gradient, in lanes. rules/noise_floor.py holds the definition, with the
// reason for each step and constant. Change the two together; the tests compare them.
//
// In the reverse pass, `by.x` is the derivative of the floor's logarithm in x.
#pragma once
#include "elementary.h"
#include "matrices.h"

namespace jaxcov {
namespace {

template <class L>
class NoiseFloor {
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;
  using Math = Elementary<L>;

  static constexpr T max_surprise = 9;
  static constexpr T spares_for_max_surprise = 8;
  static constexpr T tolerated_colour = 0.5;
  static constexpr T doubt_width = T(1) / 3;
  static constexpr T max_channels_per_snapshot = 2;
  static constexpr T min_group_size = 1e-3;

  // What the test compares, for the group of the eigenvalues up to one.
  struct Terms {
    V log_size, inverse_samples, quietness, spread, max_surprise, log_floor;
  };

  struct Candidate : Terms {
    Mask exists;
    V energy, spare_snapshots, spare_channels;
    V belief;  // before it is clipped
    V share;  // of its log_floor in the result's
  };

 public:
  // eigenvalues, K, N -> the floor
  static void floor(const Job& job, Group<L> group) {
    const NoiseFloor rule(job.in, group);
    V floor = rule.result;
    group.store_vector(job.out[0], &floor);
  }

  // the operands above, and the floor's cotangent -> the cotangents of the eigenvalues and of K
  static void cotangent(const Job& job, Group<L> group) {
    const V cotangent = group.load_scalar(job.in[3]);
    const NoiseFloor rule(job.in, group);
    const V by_log_floor = cotangent * rule.result;
    const Terms* by = rule.pull_back_test(group);

    V* by_eigenvalue = group.template take<V>(rule.count);
    V by_energy{}, by_k{};
    for (Index i = rule.count - 1; i >= 0; --i) {
      by_energy += (by[i].log_floor - by[i].quietness) / rule.candidates[i].energy;
      by_eigenvalue[i] = by_log_floor * by_energy;
      by_k += rule.pull_back_to_k(rule.candidates[i], by[i]);
    }
    by_k *= by_log_floor;
    group.store_vector(job.out[0], by_eigenvalue);
    group.store_vector(job.out[1], &by_k);
  }

  // The vectors that it takes beyond a copy of each operand.
  static Index scratch(const Operand* operands) {
    return operands[0].columns * Index((sizeof(Candidate) + sizeof(Terms)) / sizeof(V));
  }

 private:
  Index count;
  Candidate* candidates;
  V k, result;

  NoiseFloor(const Operand* operands, Group<L>& group) : count(operands[0].columns) {
    const V* eigenvalues = group.load_vector(operands[0]);
    k = group.load_scalar(operands[1]);
    const V n = group.load_scalar(operands[2]);
    candidates = group.template take<Candidate>(count);

    V energy{};
    for (Index i = 0; i < count; ++i) {
      energy += eigenvalues[i];
      describe(candidates[i], energy, k - T(count - 1 - i), n - T(count - 1 - i));
      candidates[i].belief = T(1) - greatest_excess(i) / (doubt_width * candidates[i].spread);
    }

    V is_noise{}, log_floor{};
    for (Index i = count - 1; i >= 0; --i) {
      Candidate& group_i = candidates[i];
      const V belief = L::keep(group_i.exists, L::min(group_i.belief, L::all(1)));
      group_i.share = L::max(belief - is_noise, V{});
      is_noise = L::max(belief, is_noise);
      log_floor += group_i.share * group_i.log_floor;
    }
    const Mask is_valid = is_positive(energy) & is_positive(k) & is_positive(n);
    result = pick(is_valid, Math::exp(L::keep(is_valid, log_floor)), L::all(L::nan));
  }

  static INLINE Mask is_positive(V x) { return (x > T(0)) & (x <= L::largest); }

  // The derivative of max(a, b) in a. At a tie it is a half, as in JAX: whole counts do tie.
  static INLINE V max_rate(V a, V b) { return pick(a == b, L::all(0.5), L::keep(a > b, L::all(1))); }

  INLINE V margin(const Candidate& at) const {
    return L::sqrt(L::min(at.spare_channels / k, L::all(max_channels_per_snapshot)));
  }

  INLINE void describe(Candidate& at, V energy, V spare_snapshots, V spare_channels) const {
    at.exists = L::min(spare_snapshots, spare_channels) >= min_group_size;
    at.energy = energy;
    at.spare_snapshots = pick(at.exists, spare_snapshots, L::all(1));
    at.spare_channels = pick(at.exists, spare_channels, L::all(1));
    const V size = L::min(at.spare_snapshots, at.spare_channels);
    const V spares = L::max(at.spare_snapshots, at.spare_channels);
    const V root_ratio = L::sqrt(size / spares);
    const V edge = spares * (T(1) + root_ratio) * (T(1) + root_ratio);
    const V spares_ratio = L::min(spares / spares_for_max_surprise, L::all(1));

    at.log_size = Math::log(size);
    at.inverse_samples = T(1) / (size * spares);
    const V log_power = Math::log(energy * at.inverse_samples);
    at.quietness = Math::log(edge) - log_power;
    at.spread = root_ratio;
    at.max_surprise = max_surprise * spares_ratio * spares_ratio;
    at.log_floor = log_power + Math::log(k * (T(1) + margin(at)));
  }

  static INLINE V excess(const Candidate& outer, const Candidate& inner) {
    const V by_colour = tolerated_colour * outer.spread * (outer.log_size - inner.log_size);
    const V by_chance = outer.max_surprise * inner.inverse_samples;
    return pick(inner.exists, inner.quietness - outer.quietness - by_colour - by_chance, L::all(-1));
  }

  INLINE V greatest_excess(Index outer) const {
    V greatest = L::all(-1);
    for (Index j = 0; j < outer; ++j) greatest = L::max(excess(candidates[outer], candidates[j]), greatest);
    return greatest;
  }

  // The derivatives in each group's terms.
  Terms* pull_back_test(Group<L>& group) const {
    Terms* by = group.template take<Terms>(count);
    V log_floor_below{};  // that of the next smaller group with a share
    for (Index i = 0; i < count; ++i) {
      const Candidate& outer = candidates[i];
      by[i] = Terms{};
      by[i].log_floor = outer.share;

      // More belief in this group takes its share from that smaller one.
      const Mask has_share = outer.share > V{};
      const Mask is_in_doubt = has_share & (outer.belief < T(1));
      const V by_doubt = L::keep(is_in_doubt, log_floor_below - outer.log_floor);
      const V by_excess = by_doubt / (doubt_width * outer.spread);
      by[i].spread = L::keep(is_in_doubt, by_doubt * (outer.belief - T(1)) / outer.spread);
      log_floor_below = pick(has_share, outer.log_floor, log_floor_below);
      if (L::any(is_in_doubt)) pull_back_excess(i, by_excess, by);
    }
    return by;
  }

  void pull_back_excess(Index i, V by_excess, Terms* by) const {
    const Candidate& outer = candidates[i];
    V greatest = L::all(-L::infinity);
    V quietest{};
    for (Index j = 0; j < i; ++j) {
      const V own = excess(outer, candidates[j]);
      quietest = pick(own > greatest, L::all(T(j)), quietest);
      greatest = L::max(own, greatest);
    }
    for (Index j = 0; j < i; ++j) {
      const Candidate& inner = candidates[j];
      const V by_own = L::keep(quietest == T(j), by_excess);
      by[j].quietness += by_own;
      by[j].log_size += by_own * tolerated_colour * outer.spread;
      by[j].inverse_samples -= by_own * outer.max_surprise;
      by[i].quietness -= by_own;
      by[i].log_size -= by_own * tolerated_colour * outer.spread;
      by[i].spread -= by_own * tolerated_colour * (outer.log_size - inner.log_size);
      by[i].max_surprise -= by_own * inner.inverse_samples;
    }
  }

  // One group's part of the derivative in K, by way of the logarithms of what depends on K.
  V pull_back_to_k(const Candidate& at, const Terms& by) const {
    const V spares = L::max(at.spare_snapshots, at.spare_channels);
    const V by_log_root_ratio = by.spread * at.spread;
    const V surprise_rate = T(2) * at.max_surprise * max_rate(L::all(spares_for_max_surprise), spares);
    const V by_log_size = by.log_size + by_log_root_ratio / T(2);
    const V by_log_spares = by.max_surprise * surprise_rate - by_log_root_ratio / T(2);
    const V by_log_samples = by.quietness - by.log_floor - by.inverse_samples * at.inverse_samples;

    const V is_size = max_rate(at.spare_channels, at.spare_snapshots);
    const V edge_rate = T(1) / (T(1) + L::sqrt(at.spare_channels / at.spare_snapshots));
    const V by_log_spare_snapshots =
        is_size * by_log_size + (T(1) - is_size) * by_log_spares + by_log_samples + by.quietness * edge_rate;

    const V is_uncapped = max_rate(L::all(max_channels_per_snapshot), at.spare_channels / k);
    const V margin_rate = -is_uncapped * margin(at) / (T(2) * (T(1) + margin(at)));
    const V by_log_k = by.log_floor * (T(1) + margin_rate);
    return by_log_spare_snapshots / at.spare_snapshots + by_log_k / k;
  }
};

}  // namespace
}  // namespace jaxcov
