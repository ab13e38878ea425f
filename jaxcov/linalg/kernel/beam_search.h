// The best steering vector for each cell, in lanes. linalg/beam_search.py holds the definition.
//
// Opposite directions have conjugate steering vectors, so the same four real sums give both beams.
#pragma once
#include "matrices.h"

namespace jaxcov {
namespace {

template <class Z>
struct BeamSearch {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;

  enum Input { solved_in, gains_in, cells_in, steering_in, pairs_in, neighbours_in };
  enum Row { index_row, gain_row, energy_row, first_power_row };
  static constexpr int pairs_at_a_time = 2;  // eight sums, which hide the latency of an FMA

  // The whole batch shares these tables, so they are read as scalars and stay out of the lanes.
  const T* steering;
  const int32_t* pairs;
  Index pair_count, dimension;

  static Index scratch(const Job& job) { return job.in[gains_in].columns; }

  static void run(const Job& job, Group<L> group) {
    if constexpr (Z::parts == 2) {
      const Matrix<Z> solved = group.template load<Z>(job.in[solved_in]);
      const bool is_white = job.in[cells_in].data == job.in[solved_in].data;
      const Matrix<Z> cells = is_white ? solved : group.template load<Z>(job.in[cells_in]);
      const V* gains = group.load_vector(job.in[gains_in]);
      const Index directions = job.in[gains_in].columns;
      const Index around = job.in[neighbours_in].columns;
      const auto* neighbours = reinterpret_cast<const int32_t*>(job.in[neighbours_in].data);
      const BeamSearch search{reinterpret_cast<const T*>(job.in[steering_in].data),
                              reinterpret_cast<const int32_t*>(job.in[pairs_in].data),
                              job.in[pairs_in].rows, solved.columns};

      // Each row is scaled by the largest gain before it is squared, which keeps watts in range.
      V top{};
      for (Index j = 0; j < directions; ++j) top = L::max(gains[j], top);
      const V scale = L::divide(L::all(1), L::sqrt(top));
      V* weights = group.template take<V>(directions);
      for (Index j = 0; j < directions; ++j) weights[j] = L::divide(top, gains[j]);

      V* powers = group.template take<V>(directions);
      const auto out = group.template matrix<Real<L>>(first_power_row + around, solved.rows);
      for (Index i = 0; i < solved.rows; ++i) {
        V energy{};
        for (Index k = 0; k < solved.columns; ++k) {
          energy += solved[i][k].re * cells[i][k].re + solved[i][k].im * cells[i][k].im;
          solved[i][k] = solved[i][k] * scale;
        }
        out[energy_row][i].re = energy;

        search.form_beams(solved[i], weights, powers);
        const Mask best = first_largest(powers, directions);
        for (int lane = 0; lane < L::width; ++lane) {
          const Index j = best[lane];
          out[index_row][i].re[lane] = T(j);
          out[gain_row][i].re[lane] = gains[j][lane];
          for (Index n = 0; n < around; ++n)
            out[first_power_row + n][i].re[lane] = powers[neighbours[j * around + n]][lane];
        }
      }
      group.template move<false>(job.out[0], out);
    }
  }

  // The real sums of s^H x: the first letter is the part of s, and the second the part of x.
  struct Sums {
    V rr, ii, ri, ir;
  };

  // powers[j] = weights[j] |s_j^H x|^2, for every direction j.
  INLINE void form_beams(const Z* x, const V* weights, V* powers) const {
    for (Index first = 0; first < pair_count; first += pairs_at_a_time) {
      const int32_t* pair[pairs_at_a_time];
      const T* vector[pairs_at_a_time];
      UNROLL for (int p = 0; p < pairs_at_a_time; ++p) {
        pair[p] = pairs + 2 * (first + p < pair_count ? first + p : first);
        vector[p] = steering + 2 * dimension * pair[p][0];
      }
      Sums sums[pairs_at_a_time] = {};
      _Pragma("GCC unroll 2") for (Index k = 0; k < dimension; ++k) {
        UNROLL for (int p = 0; p < pairs_at_a_time; ++p) {
          const T re = vector[p][2 * k];
          const T im = vector[p][2 * k + 1];
          sums[p].rr += re * x[k].re;
          sums[p].ii += im * x[k].im;
          sums[p].ri += re * x[k].im;
          sums[p].ir += im * x[k].re;
        }
      }
      UNROLL for (int p = 0; p < pairs_at_a_time; ++p) {
        const auto [rr, ii, ri, ir] = sums[p];
        const int32_t own = pair[p][0];
        const int32_t opposite = pair[p][1];
        // A direction with no opposite is paired with itself, so its own power is written last.
        powers[opposite] = Z{rr - ii, ri + ir}.norm() * weights[opposite];
        powers[own] = Z{rr + ii, ri - ir}.norm() * weights[own];
      }
    }
  }

  static INLINE Mask first_largest(const V* values, Index count) {
    V largest{};
    Mask best{};
    Mask index{};
    _Pragma("GCC unroll 4") for (Index j = 0; j < count; ++j, index += 1) {
      best = pick(values[j] > largest, index, best);
      largest = L::max(values[j], largest);
    }
    return best;
  }
};

}  // namespace
}  // namespace jaxcov
