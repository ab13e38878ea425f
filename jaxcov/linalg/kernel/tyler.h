// One step of Tyler's iteration, by Cholesky's method. estimators/tyler.py defines it.
#pragma once
#include "products.h"

namespace jaxcov {
namespace {

template <class Z>
struct OwnQuadratics {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;

  static Index scratch(const Job& job) { return (job.in[0].rows + job.in[0].columns) * padded(job.in[0].columns); }

  // directions, weights, the identity's share of M -> x^H M^-1 x for each direction
  static void run(const Job& job, Group<L> group) {
    const Matrix<Z> x = group.template load<Z>(job.in[0]);
    const V* weights = group.load_vector(job.in[1]);
    const V load = group.load_scalar(job.in[2]);
    const Index n = x.columns;
    V total{};
    for (Index k = 0; k < x.rows; ++k) total += weights[k];
    const V gain = L::divide((T(1) - load) * T(n), total);

    const Matrix<Z> weighted = group.template matrix<Z>(x.rows, n);
    for (Index k = 0; k < x.rows; ++k)
      for (Index i = 0; i < n; ++i) weighted[k][i] = x[k][i] * (gain * weights[k]);
    const Matrix<Z> m = group.template matrix<Z>(n, n);
    multiply<Right::conjugated, Part::lower>(weighted.transposed(), x.transposed(),
                                             [m](Index i, Index j, Z z) { m[i][j] = z; });

    // A pivot that is only rounding error gets an inverse of zero, as in a pseudo-inverse.
    V* inverse_roots = group.template take<V>(n);
    for (Index i = 0; i < n; ++i) {
      const V diagonal = m[i][i].re;
      V pivot = diagonal;
      substitute<1>(m, inverse_roots, m, i, i);
      for (Index j = 0; j < i; ++j) pivot -= m[i][j].norm();
      pivot = L::keep(~(pivot <= T(n) * L::eps * diagonal), pivot) + load;
      inverse_roots[i] = L::divide(L::all(1), L::sqrt(pivot));
    }

    Index k = 0;
    for (; k + 4 <= x.rows; k += 4) substitute<4>(m, inverse_roots, x, k, n);
    for (; k < x.rows; ++k) substitute<1>(m, inverse_roots, x, k, n);
    V* out = group.template take<V>(x.rows);
    for (k = 0; k < x.rows; ++k) {
      out[k] = V{};
      for (Index i = 0; i < n; ++i) out[k] += x[k][i].norm();
    }
    group.store_vector(job.out[0], out);
  }

  // Solves with the factor's first `length` rows, in place, for `count` rows from `first` on. The
  // factor's own rows need its conjugate.
  template <int count>
  static INLINE void substitute(Matrix<Z> factor, const V* inverse_roots, Matrix<Z> rows, Index first, Index length) {
    const bool is_own = rows.data == factor.data;
    for (Index i = 0; i < length; ++i) {
      Z rest[count];
      UNROLL for (int r = 0; r < count; ++r) rest[r] = rows[first + r][i];
      for (Index j = 0; j < i; ++j) {
        const Z entry = is_own ? factor[i][j].conj() : factor[i][j];
        UNROLL for (int r = 0; r < count; ++r) rest[r].sub(rows[first + r][j], entry);
      }
      UNROLL for (int r = 0; r < count; ++r) rows[first + r][i] = rest[r] * inverse_roots[i];
    }
  }
};

}  // namespace
}  // namespace jaxcov
