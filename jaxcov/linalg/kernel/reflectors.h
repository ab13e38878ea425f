// Householder reflectors H = I - tau v v^H in lanes. Reflector i acts on the first i coordinates.
#pragma once
#include "matrices.h"

namespace jaxcov {
namespace {

template <class Z>
struct Reflectors {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;

  Matrix<Z> v;  // row i holds reflector i
  Z *tau, *w;

  // Brings the lower triangle of `v` to real tridiagonal form, from the last row up, and leaves the
  // reflectors in its place. off[i] couples i and i + 1.
  INLINE void reduce(V* diagonal, V* off) const {
    for (Index i = v.rows - 1; i > 0; --i) {
      Z* row = v[i];
      diagonal[i] = row[i].re;
      V squares{};
      for (Index j = 0; j < i; ++j) squares += row[j].norm();
      auto live = squares > L::safe;
      Z pivot = row[i - 1].conj();
      V beta = -L::copysign(L::sqrt(pick(live, squares, L::all(1))), pivot.re);
      off[i - 1] = L::keep(live, beta);
      pivot.re -= beta;
      tau[i] = pivot * L::keep(live, T(-1) / beta);
      Z inverse = pivot.conj() * (T(1) / pivot.norm());
      for (Index j = 0; j < i - 1; ++j) row[j] = times(row[j].conj(), inverse);
      row[i - 1] = Z{L::all(1)};
      if (i > 1) sandwich(v, i, tau[i]);  // the last reflector is only a phase
    }
    diagonal[0] = v[0][0].re;
  }

  // Each row, a vector in the tridiagonal basis, to the original basis.
  INLINE void restore_rows(Matrix<Z> u) const {
    Index j = 0;
    for (; j + 4 <= u.rows; j += 4) reflect<4>(u, j, 1, v.rows);
    for (; j < u.rows; ++j) reflect<1>(u, j, 1, v.rows);
  }

  // The same for the lower triangle of a real symmetric matrix, which takes a quarter less work than
  // restoring its eigenvectors and multiplying them out. Until reflector i reaches row r from both
  // sides, at i > r, it acts on that row alone.
  INLINE void restore_matrix(Matrix<Z> b) const {
    Index r = 0;
    for (; r + 4 <= b.rows; r += 4) {
      reflect<4, true>(b, r, 1, r + 1);
      reflect<3, true>(b, r + 1, r + 1, r + 2);
      reflect<2, true>(b, r + 2, r + 2, r + 3);
      reflect<1, true>(b, r + 3, r + 3, r + 4);
    }
    for (; r < b.rows; ++r) reflect<1, true>(b, r, 1, r + 1);
    for (Index i = 2; i < b.rows; ++i) sandwich(b, i, tau[i].conj());
  }

  // Applies the reflectors from `begin` up to `end` to `count` rows, or their conjugates.
  template <int count, bool conjugate = false>
  INLINE void reflect(Matrix<Z> u, Index first, Index begin, Index end) const {
    for (Index i = begin; i < end; ++i) {
      const Z* h = v[i];
      Z dot[count] = {};
      for (Index k = 0; k < i; ++k) {
        UNROLL for (int j = 0; j < count; ++j) {
          if constexpr (conjugate) dot[j].add(u[first + j][k], h[k]);
          else dot[j].add_conj(u[first + j][k], h[k]);
        }
      }
      UNROLL for (int j = 0; j < count; ++j) dot[j] = times(dot[j], conjugate ? tau[i].conj() : tau[i]);
      for (Index k = 0; k < i; ++k) {
        Z hk = h[k];
        UNROLL for (int j = 0; j < count; ++j) {
          Z x = u[first + j][k];
          if constexpr (conjugate) x.sub_conj(dot[j], hk);
          else x.sub(dot[j], hk);
          u[first + j][k] = x;
        }
      }
    }
  }

  // A <- H^H A H on the lower triangle of the leading i x i block, with `t` for H's tau.
  INLINE void sandwich(Matrix<Z> a, Index i, Z t) const {
    const Z* h = v[i];
    if (i & 1) w[0] = h[0] * a[0][0].re;
    for (Index r = i & 1; r < i; r += 2) {  // w = A h, two rows at a time
      const Z* upper = a[r];
      const Z* lower = a[r + 1];
      Z h0 = h[r];
      Z h1 = h[r + 1];
      Z w0 = h0 * upper[r].re;
      Z w1 = h1 * lower[r + 1].re;
      w0.add_conj(h1, lower[r]);
      w1.add(lower[r], h0);
      for (Index c = 0; c < r; ++c) {
        Z sum = w[c];
        w0.add(upper[c], h[c]);
        sum.add_conj(h0, upper[c]);
        w1.add(lower[c], h[c]);
        sum.add_conj(h1, lower[c]);
        w[c] = sum;
      }
      w[r] = w0;
      w[r + 1] = w1;
    }
    Z dot{};
    for (Index j = 0; j < i; ++j) dot.add_conj(w[j], h[j]);
    V correction = T(-0.5) * t.norm() * dot.re;
    for (Index j = 0; j < i; ++j) w[j] = times(t, w[j]) + h[j] * correction;
    auto update = [](Z x, Z hr, Z wr, Z hc, Z wc) {
      x.sub_conj(hr, wc);
      x.sub_conj(wr, hc);
      return x;
    };
    if (i & 1) a[0][0] = update(a[0][0], h[0], w[0], h[0], w[0]);
    for (Index r = i & 1; r < i; r += 2) {  // A -= h w^H + w h^H
      Z* upper = a[r];
      Z* lower = a[r + 1];
      Z h0 = h[r];
      Z h1 = h[r + 1];
      Z w0 = w[r];
      Z w1 = w[r + 1];
      for (Index c = 0; c <= r; ++c) {
        Z hc = h[c];
        Z wc = w[c];
        upper[c] = update(upper[c], h0, w0, hc, wc);
        lower[c] = update(lower[c], h1, w1, hc, wc);
      }
      lower[r + 1] = update(lower[r + 1], h1, w1, h1, w1);
    }
  }
};

}  // namespace
}  // namespace jaxcov
