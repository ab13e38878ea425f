// The backward pass of a Covariance's methods, in lanes. Each operation is the transpose, as JAX
// means it, of a linear map that _core/spectrum.py or _core/powers.py defines. Change the two
// together; the tests compare them.
#pragma once
#include "products.h"

namespace jaxcov {
namespace {

// The transpose of spectrum._spectrum_change: from the eigenvalues and the images back to the snapshots.
template <class Z>
struct SpectrumCotangent {
  using L = typename Z::L;
  using V = typename L::V;

  enum Position { rows_operand, vectors_operand, gain_operand, images_operand, values_operand };

  // fixed rows, vectors, gain; cotangents of the images and of the values -> that of the moving rows
  static void run(const Job& job, Group<L> group) {
    const Matrix<Z> by_images = group.template load<Z>(job.in[images_operand]);
    const V* by_values = group.load_vector(job.in[values_operand]);
    const Matrix<Z> rows = group.template load<Z>(job.in[rows_operand]);
    const Matrix<Z> vectors = group.template load<Z>(job.in[vectors_operand]);
    const V gain = group.load_scalar(job.in[gain_operand]);

    for (Index j = 0; j < vectors.rows; ++j) {
      const V twice = by_values[j] + by_values[j];
      for (Index c = 0; c < vectors.columns; ++c) by_images[j][c] = by_images[j][c] + vectors[j][c].conj() * twice;
    }
    // The rows go into the basis first. One product with an N x N matrix would be cheaper, but it
    // would put a jammer's rounding error in the jammer's own direction, where the gradient is least.
    const Matrix<Z> in_basis = group.template matrix<Z>(rows.rows, vectors.rows);
    product<Right::conjugated>(rows, vectors, in_basis);
    for (Index k = 0; k < in_basis.rows; ++k)
      for (Index j = 0; j < in_basis.columns; ++j) in_basis[k][j] = in_basis[k][j].conj() * gain;
    product<Right::plain>(in_basis, by_images.transposed(), rows);
    group.template move<false>(job.out[0], rows);
  }

  // Beyond a copy of each operand, it takes `in_basis`.
  static Index scratch(const Job& job) { return job.in[rows_operand].rows * padded(job.in[vectors_operand].rows); }
};

// How the eigenvalues f = l^p of a power of the estimate change: `_rates` in _core/powers.py.
template <class L>
class PowerRates {
  using T = typename L::Scalar;
  using V = typename L::V;

  static constexpr T itself = 1;
  static constexpr T inverse = -1;
  static constexpr T tie_epsilons = 64;  // as in _autodiff/derivative.py
  static constexpr T headroom = 8;  // as in _autodiff/arithmetic.py

  const T exponent;
  const V *sample_values, *values, *slopes;
  V *scaled_values, *roots, *powers;

  V raised(V x) const {
    if (exponent == itself) return x;
    return L::divide(L::all(1), exponent == inverse ? x : L::sqrt(x));
  }

  // (l_i - l_j) / (d_i - d_j), with its limit at ties.
  INLINE V rule_ratio(Index i, Index j) const {
    const V rise = values[i] - values[j];
    const V ratio = L::divide(rise, sample_values[i] - sample_values[j]);
    const V clipped = L::min(L::all(1), L::max(V{}, ratio));
    const auto is_rounding = L::abs(rise) <= tie_epsilons * L::eps * values[i];
    const auto on_one_line = (slopes[i] == slopes[j]) & (slopes[i] != V{});
    return pick(on_one_line, slopes[i], pick(is_rounding, clipped, ratio));
  }

 public:
  static constexpr Index array_count = 3;  // how many arrays of `size` it takes
  V inverse_scale;  // the rates are for l and d times this
  V power_unit;  // and their f is in this unit

  enum Position { sample_values_operand, values_operand, slopes_operand, unit_operand };

  PowerRates(const Operand* operands, T exponent, Group<L>& group) : exponent(exponent) {
    const Index size = operands[values_operand].columns;
    sample_values = group.load_vector(operands[sample_values_operand]);
    values = group.load_vector(operands[values_operand]);
    slopes = group.load_vector(operands[slopes_operand]);
    scaled_values = group.template take<V>(size);
    roots = group.template take<V>(size);
    powers = group.template take<V>(size);

    const V middle = L::sqrt(values[0]) * L::sqrt(values[size - 1]);
    const auto is_usable = (middle >= L::smallest) & (middle <= L::largest);
    const V scale = L::power_of_two_below(L::min(pick(is_usable, middle, L::all(1)), L::all(L::largest / headroom)));
    inverse_scale = T(1) / scale;
    power_unit = raised(group.load_scalar(operands[unit_operand]) * scale);
    for (Index i = 0; i < size; ++i) {
      scaled_values[i] = values[i] * inverse_scale;
      roots[i] = L::sqrt(scaled_values[i]);
      powers[i] = raised(scaled_values[i]);
    }
  }

  // (f_i - f_j) / (l_i - l_j)
  INLINE V by_estimate(Index i, Index j) const {
    if (exponent == itself) return L::all(1);
    const V ratio = -powers[i] * (exponent == inverse ? powers[j] : L::divide(powers[j], roots[i] + roots[j]));
    const auto has_zero = (scaled_values[i] == V{}) | (scaled_values[j] == V{});
    if (!L::any(has_zero)) return ratio;
    return pick(has_zero, L::divide(powers[i] - powers[j], scaled_values[i] - scaled_values[j]), ratio);
  }

  // (f_i - f_j) / (d_i - d_j)
  V by_sample(Index i, Index j) const { return by_estimate(i, j) * rule_ratio(i, j); }
};

// The transpose of powers._power_change: from M^p times some rows back to the images and M's eigenvalues.
template <class Z>
struct PowerCotangent {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;

  enum Position { rows_operand, vectors_operand, rates_operands, cotangent_operand = rates_operands + 4 };

  // rows, vectors, and PowerRates' four operands; the result's cotangent -> those of the images and values
  static void run(const Job& job, Group<L> group) {
    const Matrix<Z> pulls = group.template load<Z>(job.in[cotangent_operand]);
    const Matrix<Z> rows = group.template load<Z>(job.in[rows_operand]);
    const Matrix<Z> vectors = group.template load<Z>(job.in[vectors_operand]);
    const PowerRates<L> rates(job.in + rates_operands, job.settings[0], group);
    const Index size = vectors.rows;
    // For K < N, value 0 stands for the null space, and the basis' values follow it.
    const Index first = job.in[rates_operands].columns - size;
    const bool is_low_rank = first > 0;

    // Conjugated, the cotangents are vectors like the rows.
    for (Index a = 0; a < pulls.rows; ++a)
      for (Index c = 0; c < pulls.columns; ++c) pulls[a][c] = pulls[a][c].conj() * rates.power_unit;
    const Matrix<Z> rows_in_basis = conjugated_product(rows, vectors, group);
    const Matrix<Z> pulls_in_basis = conjugated_product(pulls, vectors, group);
    const Matrix<Z> by_rotated = conjugated_product(rows_in_basis.transposed(), pulls_in_basis.transposed(), group);

    V* by_values = group.template take<V>(first + size);
    for (Index i = 0; i < size; ++i) by_values[first + i] = by_rotated[i][i].re;
    if (is_low_rank) {
      by_values[0] = real_inner_product(rows, pulls);
      for (Index i = 0; i < size; ++i) by_values[0] -= by_rotated[i][i].re;
    }
    for (Index i = 0; i < first + size; ++i) by_values[i] = by_values[i] * rates.by_estimate(i, i) * rates.inverse_scale;
    group.store_vector(job.out[1], by_values);

    // A tilt acts on an image less its part inside the basis. That part is taken off here.
    V* tilts = group.template take<V>(size);
    for (Index i = 0; i < size; ++i) {
      tilts[i] = is_low_rank ? rates.by_sample(first + i, 0) : V{};
      for (Index j = 0; j < i; ++j) {
        const Z both = by_rotated[i][j] + by_rotated[j][i].conj();
        const V ratio = rates.by_sample(first + i, first + j);
        by_rotated[i][j] = both * (ratio - tilts[i]) * rates.inverse_scale;
        by_rotated[j][i] = both.conj() * (ratio - tilts[j]) * rates.inverse_scale;
      }
      by_rotated[i][i] = Z{T(-2) * by_rotated[i][i].re * tilts[i] * rates.inverse_scale};
    }
    const Matrix<Z> by_images = conjugated_product(by_rotated, vectors.transposed(), group);

    if (is_low_rank) {
      const Matrix<Z> by_tilt = vectors;  // they have been used
      product<Right::conjugated>(rows_in_basis.transposed(), pulls.transposed(), by_tilt);
      add_scaled_rows(by_tilt, tilts, rates.inverse_scale, by_images);
      product<Right::conjugated>(pulls_in_basis.transposed(), rows.transposed(), by_tilt);
      add_scaled_rows(by_tilt, tilts, rates.inverse_scale, by_images);
    }
    group.template move<false>(job.out[0], by_images);
  }

  // Beyond a copy of each operand, it takes two sets of rows in the basis, `by_rotated`, `tilts`,
  // and the rates' arrays.
  static Index scratch(const Job& job) {
    const Index size = job.in[vectors_operand].rows;
    const Index matrices = (2 * job.in[rows_operand].rows + size) * padded(size);
    return matrices + size + PowerRates<L>::array_count * job.in[rates_operands].columns;
  }

 private:
  // A new matrix of sum_k a[i][k] conj(b[j][k]).
  static Matrix<Z> conjugated_product(Matrix<Z> a, Matrix<Z> b, Group<L>& group) {
    const Matrix<Z> out = group.template matrix<Z>(a.rows, b.rows);
    product<Right::conjugated>(a, b, out);
    return out;
  }

  static V real_inner_product(Matrix<Z> a, Matrix<Z> b) {
    Z sum{};
    for (Index i = 0; i < a.rows; ++i)
      for (Index c = 0; c < a.columns; ++c) sum.add_conj(a[i][c], b[i][c]);
    return sum.re;
  }

  static void add_scaled_rows(Matrix<Z> rows, const V* factors, V common_factor, Matrix<Z> sum) {
    for (Index i = 0; i < rows.rows; ++i)
      for (Index c = 0; c < rows.columns; ++c) sum[i][c] = sum[i][c] + rows[i][c] * factors[i] * common_factor;
  }
};

}  // namespace
}  // namespace jaxcov
