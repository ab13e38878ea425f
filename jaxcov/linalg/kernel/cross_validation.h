// AutoFNE's floor and its gradient, in lanes. rules/cross_validation.py holds the definition, with
// the reason for each step and constant. Change the two together; the tests compare them.
//
// The search visits every candidate, but its result depends on only a few. So the gradient comes
// from a reverse pass over those. In that pass, `by_x` is the derivative of the floor in x.
#pragma once
#include "elementary.h"
#include "matrices.h"

namespace jaxcov {
namespace {

template <class L>
class FloorSearch {
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;
  using Math = Elementary<L>;

  static constexpr T max_channels_per_snapshot = 2;
  static constexpr T log_excess_start = 0.4;
  static constexpr T log_excess_ramp = 0.3;
  static constexpr T log_span_start = 7.5;
  static constexpr T log_span_ramp = 1.5;
  static constexpr T log_output_tolerance = 0.02;
  static constexpr T spiky_scatter_factor = 2;
  static constexpr T max_scatter = 0.9;
  static constexpr T min_output_term = 1e-30;
  static constexpr T min_likelihood_term = 1e-15;

  enum Position { eigenvalues_operand, k_operand, n_operand, settings_operand };
  // The row of settings: two numbers, and then the reciprocal of each candidate.
  enum Setting { min_share_setting, log_lowest_setting, first_candidate_setting };

 public:
  // eigenvalues, K, N, settings -> the floor
  static void floor(const Job& job, Group<L> group) {
    const FloorSearch search(job.in, group);
    V floor = search.unless_spoiled(search.trace * search.floor_share);
    group.store_vector(job.out[0], &floor);
  }

  // the floor's cotangent, and the operands above -> the cotangents of the eigenvalues and of K
  static void cotangent(const Job& job, Group<L> group) {
    const V cotangent = group.load_scalar(job.in[0]);
    const FloorSearch search(job.in + 1, group);
    const Gradient gradient = search.gradient(group);

    // The floor is the trace times a function of the shares, which are eigenvalues over the trace.
    V by_trace = search.floor_share;
    for (Index i = 0; i < search.size; ++i) by_trace -= gradient.by_share[i] * search.shares[i];
    V* by_eigenvalue = group.template take<V>(search.size);
    for (Index i = 0; i < search.size; ++i)
      by_eigenvalue[i] = search.unless_spoiled(cotangent * (by_trace + gradient.by_share[i]));
    V by_count = search.unless_spoiled(cotangent * search.trace * gradient.by_k);
    group.store_vector(job.out[0], by_eigenvalue);
    group.store_vector(job.out[1], &by_count);
  }

  // Beyond a copy of each operand, it takes `counted`, the two arrays of a Gradient, and log_outputs.
  static Index scratch(const Operand* operands) {
    return 3 * operands[eigenvalues_operand].columns + operands[settings_operand].columns;
  }

 private:
  // The held-out likelihood's slope at one candidate, which is number - power.
  struct Balance {
    V inverse_floor;
    V real_rate, imaginary_rate;
    V scale, inverse_square;  // their product is 1 / |K g|^2
    V real_ratio, imaginary_ratio;  // the parts of K g, over |K g|^2
    V drift;  // d log|g| / d log f
    V number, power;
  };

  // The terms of the held-out output at one candidate.
  struct Output {
    V passed, spare_snapshots, spare_channels;
  };

  // The likeliest floor, which lies between the candidate `below` and the next.
  struct Likeliest {
    V below;
    Balance left, right;
    V left_log, right_log;  // log(number / power) at each
    V spread;
    V log_floor;
  };

  // The quietest floor, and how far it takes over. All are zero where it cannot.
  struct Quietest {
    Mask applies;
    V least, last_quiet, rival;  // places on the grid
    V before, after;  // the excess at last_quiet, and at the next candidate
    V rival_slope;  // of the excess, along the grid
    V fills_nulls, is_jammed, log_drop;  // before they are clipped
  };

  // The bound that the least eigenvalue sets.
  struct Highest {
    V scatter, factor, share;
  };

  struct Gradient {
    V *by_share, *by_counted;
    V by_k, by_spare_snapshots, by_spare_channels;
  };

  Index size, grid_size;
  T min_share, log_lowest;
  const T* inverse_candidates;
  V *shares, *counted, *log_outputs;
  V k, n, rank, trace;
  Mask spoiled;
  Likeliest likeliest;
  Quietest quietest;
  Highest highest;
  V unbounded_share, floor_share;

  FloorSearch(const Operand* operands, Group<L>& group) {
    const T* settings = reinterpret_cast<const T*>(operands[settings_operand].data);
    min_share = settings[min_share_setting];
    log_lowest = settings[log_lowest_setting];
    inverse_candidates = settings + first_candidate_setting;
    grid_size = operands[settings_operand].columns - first_candidate_setting;
    size = operands[eigenvalues_operand].columns;
    shares = group.load_vector(operands[eigenvalues_operand]);
    k = group.load_scalar(operands[k_operand]);
    n = group.load_scalar(operands[n_operand]);
    counted = group.template take<V>(size);
    log_outputs = group.template take<V>(grid_size);

    trace = V{};
    for (Index i = 0; i < size; ++i) trace += shares[i];
    // A bad lane searches harmless numbers, so that every place stays on the grid.
    spoiled = ~(is_positive(trace) & is_positive(k) & is_positive(n));
    k = pick(spoiled, L::all(1), k);
    n = pick(spoiled, L::all(1), n);
    rank = L::min(k, n);
    for (Index i = 0; i < size; ++i) {
      shares[i] = pick(spoiled, L::all(1), shares[i] / trace);
      counted[i] = clip(rank + T(1) - from_top(i));
    }

    likeliest = find_likeliest();
    quietest = find_quietest();
    highest = find_highest();
    const V takeover = clip(quietest.fills_nulls) * clip(quietest.is_jammed);
    unbounded_share = Math::exp(likeliest.log_floor + takeover * L::min(quietest.log_drop, V{}));
    floor_share = L::min(unbounded_share, highest.share);
  }

  static INLINE Mask is_positive(V x) { return (x > T(0)) & (x <= L::largest); }
  static INLINE V clip(V x) { return L::min(L::max(x, V{}), L::all(1)); }
  static INLINE V safe_log(V x, T least) { return Math::log(L::max(x, L::all(least))); }

  // The derivative of max(a, b) in a. At a tie it is a half, as in JAX: whole counts do tie.
  static INLINE V max_rate(V a, V b) { return pick(a == b, L::all(0.5), L::keep(a > b, L::all(1))); }
  static INLINE V clip_rate(V x) { return max_rate(x, V{}) * max_rate(L::all(1), x); }
  static INLINE V safe_log_rate(V x, T least) { return L::keep(x > least, T(1) / x); }

  INLINE T from_top(Index i) const { return T(size - i); }
  INLINE V unless_spoiled(V x) const { return pick(spoiled, L::all(L::nan), x); }

  // Each lane's own candidate. A place past the grid's end gets the last.
  V inverse_candidate_at(V place) const {
    V inverse = L::all(inverse_candidates[0]);
    for (Index j = 1; j < grid_size; ++j) inverse = pick(place >= T(j), L::all(inverse_candidates[j]), inverse);
    return inverse;
  }

  Balance balance(V inverse_floor) const {
    V under{}, imaginary{}, real_rate{}, imaginary_rate{};
    for (Index i = 0; i < size; ++i) {
      const V x = shares[i] * inverse_floor;
      const V soft_step = T(1) / (T(1) + x * x);
      const V bump = x * soft_step;
      const V counted_bump = counted[i] * bump;
      under += counted[i] * soft_step;
      imaginary += counted_bump;
      real_rate += counted_bump * (bump + bump);
      imaginary_rate += counted_bump * (T(1) - T(2) * soft_step);
    }
    const V real = k - rank + under;
    const V scale = T(1) / (real + imaginary);
    const V scaled_real = real * scale;
    const V scaled_imaginary = imaginary * scale;
    const V inverse_square = scale / (scaled_real * scaled_real + scaled_imaginary * scaled_imaginary);
    const V real_ratio = scaled_real * inverse_square;
    const V imaginary_ratio = scaled_imaginary * inverse_square;
    const V drift = real_ratio * real_rate + imaginary_ratio * imaginary_rate;
    const V number = n - rank + under + drift;
    const V power = k * k * imaginary_ratio;
    return {inverse_floor, real_rate, imaginary_rate, scale, inverse_square, real_ratio, imaginary_ratio,
            drift, number, power};
  }

  static V log_ratio(const Balance& at) {
    return safe_log(at.number, min_likelihood_term) - safe_log(at.power, min_likelihood_term);
  }

  Likeliest find_likeliest() const {
    V gain_from_top{}, best_place{};
    V best_gain = L::all(-L::infinity);
    for (Index j = grid_size - 1; j >= 0; --j) {
      const Balance at = balance(L::all(inverse_candidates[j]));
      gain_from_top += at.number - at.power;
      best_place = pick(gain_from_top >= best_gain, L::all(T(j)), best_place);
      best_gain = L::max(gain_from_top, best_gain);
    }
    Likeliest found;
    found.below = L::max(best_place - T(1), V{});
    found.left = balance(inverse_candidate_at(found.below));
    found.right = balance(inverse_candidate_at(found.below + T(1)));
    found.left_log = log_ratio(found.left);
    found.right_log = log_ratio(found.right);
    found.spread = L::sqrt(L::min(n / k, L::all(max_channels_per_snapshot)));
    const V crossing = L::divide(found.left_log, found.left_log - found.right_log);
    const V fraction = L::keep(found.left_log < V{}, clip(crossing));
    found.log_floor = log_lowest + (found.below + fraction) + Math::log(T(1) + found.spread);
    return found;
  }

  Output output(V inverse_floor) const {
    V under{}, passed{};
    for (Index i = 0; i < size; ++i) {
      const V x = shares[i] * inverse_floor;
      const V w = T(1) / (T(1) + x);
      under += counted[i] * w;
      passed += counted[i] * w * w * x;
    }
    return {passed, k - rank + under, n - rank + under};
  }

  // The whole number at or below a place on the grid.
  static INLINE V candidate_below(V place) {
    return __builtin_convertvector(__builtin_convertvector(place, Mask), V);
  }

  // The excess over `level` at a candidate, or zero past the grid's end.
  V excess_at(V place, V level) const {
    V excess{};
    for (Index j = 0; j < grid_size; ++j) excess = pick(place == T(j), log_outputs[j] - level, excess);
    return excess;
  }

  Quietest find_quietest() const {
    Quietest found{};
    const V is_jammed = (-log_span_start - likeliest.log_floor) / log_span_ramp;
    found.applies = (k < n) & (is_jammed > V{});
    if (!L::any(found.applies)) return found;

    V least_output = L::all(L::infinity);
    for (Index j = 0; j < grid_size; ++j) {
      const Output at = output(L::all(inverse_candidates[j]));
      const V log_spares = safe_log(at.spare_snapshots, min_output_term) + safe_log(at.spare_channels, min_output_term);
      log_outputs[j] = T(j) + safe_log(at.passed, min_output_term) - T(2) * log_spares;
      found.least = pick(log_outputs[j] < least_output, L::all(T(j)), found.least);
      least_output = L::min(log_outputs[j], least_output);
    }
    const V level = least_output + log_output_tolerance;
    for (Index j = 0; j < grid_size; ++j)
      found.last_quiet = pick(log_outputs[j] < level, L::all(T(j)), found.last_quiet);
    found.before = excess_at(found.last_quiet, level);
    found.after = excess_at(found.last_quiet + T(1), level);
    const V place = found.last_quiet + L::divide(found.before, found.before - found.after);

    // Where this rule applies, the rival is far under the grid's end.
    found.rival = L::keep(found.applies, likeliest.log_floor - log_lowest);
    const V under_rival = candidate_below(found.rival);
    const V excess_under_rival = excess_at(under_rival, level);
    found.rival_slope = excess_at(under_rival + T(1), level) - excess_under_rival;
    const V log_excess = excess_under_rival + (found.rival - under_rival) * found.rival_slope;

    found.fills_nulls = L::keep(found.applies, (log_excess - log_excess_start) / log_excess_ramp);
    found.is_jammed = L::keep(found.applies, is_jammed);
    found.log_drop = L::keep(found.applies, log_lowest + place - likeliest.log_floor);
    return found;
  }

  Highest find_highest() const {
    V smallest{};
    for (Index i = 0; i < size; ++i) smallest = pick(n == from_top(i), shares[i], smallest);
    const V scatter = L::min(spiky_scatter_factor * L::sqrt(n / k), L::all(max_scatter));
    const V root_factor = (T(1) + scatter) / (T(1) - scatter);
    const V factor = root_factor * root_factor;
    const Mask is_bounded = (scatter < max_scatter) & (smallest > min_share);
    return {scatter, factor, pick(is_bounded, smallest * factor, L::all(L::infinity))};
  }

  // The derivatives of `floor_share`: the constructor's steps, backwards.
  Gradient gradient(Group<L>& group) const {
    Gradient gradient{};
    gradient.by_share = group.template take<V>(size);
    gradient.by_counted = group.template take<V>(size);
    const V by_highest = max_rate(unbounded_share, highest.share);
    for (Index i = 0; i < size; ++i) {
      gradient.by_share[i] = L::keep(n == from_top(i), by_highest * highest.factor);
      gradient.by_counted[i] = V{};
    }
    // The logarithm of ((1 + s) / (1 - s))^2 has the derivative 4 / (1 - s^2).
    const V by_scatter = by_highest * T(4) * floor_share / (T(1) - highest.scatter * highest.scatter);
    gradient.by_k = -by_scatter * highest.scatter / (k + k);

    const V by_log_floor = (T(1) - by_highest) * unbounded_share;
    pull_back_likeliest(by_log_floor + pull_back_quietest(by_log_floor, gradient), gradient);

    V by_rank = -gradient.by_spare_channels;
    for (Index i = 0; i < size; ++i) by_rank += gradient.by_counted[i] * clip_rate(rank + T(1) - from_top(i));
    const V rank_rate = max_rate(n, k);
    gradient.by_k += rank_rate * by_rank + (T(1) - rank_rate) * gradient.by_spare_snapshots;
    return gradient;
  }

  void pull_back_likeliest(V by_log_floor, Gradient& gradient) const {
    const V spread_rate = -max_rate(L::all(max_channels_per_snapshot), n / k) * likeliest.spread / (k + k);
    gradient.by_k += by_log_floor * spread_rate / (T(1) + likeliest.spread);

    const V gap = likeliest.left_log - likeliest.right_log;
    const V crossing = L::divide(likeliest.left_log, gap);
    const V by_crossing = L::keep(likeliest.left_log < V{}, by_log_floor * clip_rate(crossing));
    pull_back_balance(likeliest.left, L::divide(by_crossing * (T(1) - crossing), gap), gradient);
    pull_back_balance(likeliest.right, L::divide(by_crossing * crossing, gap), gradient);
  }

  void pull_back_balance(const Balance& at, V by_log_ratio, Gradient& gradient) const {
    const V by_number = by_log_ratio * safe_log_rate(at.number, min_likelihood_term);
    const V by_power = -by_log_ratio * safe_log_rate(at.power, min_likelihood_term);
    const V by_imaginary_ratio = by_power * k * k;

    const V drift_by_real = at.real_rate * at.scale * at.inverse_square - T(2) * at.real_ratio * at.drift;
    const V drift_by_imaginary =
        at.imaginary_rate * at.scale * at.inverse_square - T(2) * at.imaginary_ratio * at.drift;
    const V by_real = by_number * drift_by_real - T(2) * by_imaginary_ratio * at.imaginary_ratio * at.real_ratio;
    const V ratio_gap = at.real_ratio - at.imaginary_ratio;
    const V ratio_sum = at.real_ratio + at.imaginary_ratio;
    const V by_imaginary = by_number * drift_by_imaginary + by_imaginary_ratio * ratio_gap * ratio_sum;
    const V by_under = by_number + by_real;
    const V by_real_rate = by_number * at.real_ratio;
    const V by_imaginary_rate = by_number * at.imaginary_ratio;
    gradient.by_k += T(2) * by_power * k * at.imaginary_ratio;
    gradient.by_spare_snapshots += by_real;
    gradient.by_spare_channels += by_number;

    for (Index i = 0; i < size; ++i) {
      const V x = shares[i] * at.inverse_floor;
      const V soft_step = T(1) / (T(1) + x * x);
      const V bump = x * soft_step;
      const V tilt = T(1) - T(2) * soft_step;
      gradient.by_counted[i] +=
          by_under * soft_step + bump * (by_imaginary + T(2) * by_real_rate * bump + by_imaginary_rate * tilt);
      // In x, the soft step's derivative is -2 bump soft_step, and the bump's is -tilt soft_step.
      const V by_soft_step = by_under - T(2) * by_imaginary_rate * bump;
      const V by_bump = by_imaginary + T(4) * by_real_rate * bump + by_imaginary_rate * tilt;
      const V step_per_share = counted[i] * soft_step * at.inverse_floor;
      gradient.by_share[i] -= step_per_share * (T(2) * bump * by_soft_step + tilt * by_bump);
    }
  }

  // Returns what the takeover adds to the derivative in the likeliest floor's logarithm.
  V pull_back_quietest(V by_log_floor, Gradient& gradient) const {
    if (!L::any(quietest.applies)) return V{};
    const V fills_nulls = clip(quietest.fills_nulls);
    const V is_jammed = clip(quietest.is_jammed);
    const V by_takeover = by_log_floor * L::min(quietest.log_drop, V{});
    const V by_place = by_log_floor * fills_nulls * is_jammed * max_rate(V{}, quietest.log_drop);
    const V by_excess = by_takeover * is_jammed * clip_rate(quietest.fills_nulls) / log_excess_ramp;
    const V by_span = by_takeover * fills_nulls * clip_rate(quietest.is_jammed) / log_span_ramp;

    const V gap = quietest.before - quietest.after;
    const V crossing = L::divide(quietest.before, gap);
    const V first_loud = quietest.last_quiet + T(1);
    const V by_before = L::divide(by_place * (T(1) - crossing), gap);
    const V by_after = L::keep(first_loud < T(grid_size), L::divide(by_place * crossing, gap));
    const V under_rival = candidate_below(quietest.rival);
    const V by_over_rival = by_excess * (quietest.rival - under_rival);
    pull_back_output(quietest.last_quiet, by_before, gradient);
    pull_back_output(first_loud, by_after, gradient);
    pull_back_output(under_rival, by_excess - by_over_rival, gradient);
    pull_back_output(under_rival + T(1), by_over_rival, gradient);
    pull_back_output(quietest.least, -(by_before + by_after + by_excess), gradient);
    return by_excess * quietest.rival_slope - by_span - by_place;
  }

  void pull_back_output(V place, V by_log_output, Gradient& gradient) const {
    const V inverse_floor = inverse_candidate_at(place);
    const Output at = output(inverse_floor);
    const V by_passed = by_log_output * safe_log_rate(at.passed, min_output_term);
    const V by_spare_snapshots = T(-2) * by_log_output * safe_log_rate(at.spare_snapshots, min_output_term);
    const V by_spare_channels = T(-2) * by_log_output * safe_log_rate(at.spare_channels, min_output_term);
    const V by_under = by_spare_snapshots + by_spare_channels;
    gradient.by_spare_snapshots += by_spare_snapshots;
    gradient.by_spare_channels += by_spare_channels;
    for (Index i = 0; i < size; ++i) {
      const V x = shares[i] * inverse_floor;
      const V w = T(1) / (T(1) + x);
      gradient.by_counted[i] += w * (by_under + by_passed * (w * x));
      gradient.by_share[i] += counted[i] * (w * inverse_floor) * w * (by_passed * (w + w - T(1)) - by_under);
    }
  }
};

}  // namespace
}  // namespace jaxcov
