// The Hermitian eigendecomposition in lanes: Householder reduction, implicit QL, back-transform.
// Every decision is a per-lane mask, so no matrix's result depends on its neighbours.
#pragma once
#include "lanes.h"

#ifndef SWEEPS_PER_EIGENVALUE
#define SWEEPS_PER_EIGENVALUE 30  // LAPACK's bound; about two are needed
#endif

namespace jaxcov {
namespace {

template <class Z>
struct Eigh {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;

  Index n;
  V* values;          // in no particular order
  Matrix<Z> vectors;  // row i belongs to values[i]
  Mask failed;        // input not finite, eigenvalue out of range, or no convergence

  // Decomposes the Hermitian part of `a`, which is overwritten.
  Eigh(Group<L>& group, Matrix<Z> a)
      : n(a.rows), values(group.template take<V>(n)), vectors(group.template matrix<Z>(n, n)) {
    V* off = group.template take<V>(n);
    Z* tau = group.template take<Z>(n);
    V scale = normalise(a);
    reduce(a, off, tau, group.template take<Z>(n));
    diagonalise(off);
    for (Index i = 0; i < n; ++i) {
      values[i] *= scale;
      failed |= ~(L::abs(values[i]) <= L::largest);
    }
    Index j = 0;
    for (; j + 4 <= n; j += 4) back_transform<4>(a, tau, j);
    for (; j < n; ++j) back_transform<1>(a, tau, j);
  }

  // Scales by a power of two to entries near one, and zeroes the lanes that are not finite.
  V normalise(Matrix<Z> a) {
    V top{}, poison{};
    for (Index i = 0; i < n; ++i) {
      V row_top{}, row_poison{};
      for (Index j = 0; j < n; ++j) {
        row_top = L::max(row_top, a[i][j].largest_part());
        row_poison += (a[i][j] * V{}).sum_of_parts();
      }
      top = L::max(top, row_top), poison += row_poison;
    }
    failed = poison != V{};
    V scale = L::power_of_two_below(L::min(L::max(top, L::all(L::smallest)), L::all(L::largest / 8)));
    V half = T(0.5) / scale;
    for (Index i = 0; i < n; ++i)
      for (Index j = 0; j <= i; ++j) a[i][j] = a[i][j] * half + a[j][i].conj() * half;
    if (L::any(failed))
      for (Index i = 0; i < n; ++i) {
        V* row = reinterpret_cast<V*>(a[i]);
        for (Index j = 0; j < n * Z::parts; ++j) row[j] = failed ? V{} : row[j];
      }
    return scale;
  }

  // To real tridiagonal form, from the last row up. Row i is left holding the vector v of its
  // reflector I - tau v v^H, and off[i] couples i and i + 1.
  void reduce(Matrix<Z> a, V* off, Z* tau, Z* w) {
    for (Index i = n - 1; i > 0; --i) {
      Z* v = a[i];
      values[i] = v[i].re;
      V squares{};
      for (Index j = 0; j < i; ++j) squares += v[j].norm();
      Mask live = squares > L::safe;
      Z pivot = v[i - 1].conj();
      V beta = -L::copysign(L::sqrt(live ? squares : L::all(1)), pivot.re);
      off[i - 1] = live ? beta : V{};
      pivot.re -= beta;
      Z t = tau[i] = pivot * (live ? -1 / beta : V{});
      Z inverse = pivot.conj() * (1 / pivot.norm());
      for (Index j = 0; j < i - 1; ++j) v[j] = times(v[j].conj(), inverse);
      v[i - 1] = Z{L::all(1)};

      for (Index r = 0; r < i; ++r) {  // w = A v, from the lower triangle
        const Z* row = a[r];
        Z vr = v[r], even = vr * row[r].re, odd{};
        Index c = 0;
        for (; c + 2 <= r; c += 2) {
          Z x = row[c], y = row[c + 1];
          even.add(x, v[c]), odd.add(y, v[c + 1]);
          w[c].add_conj(vr, x), w[c + 1].add_conj(vr, y);
        }
        if (c < r) even.add(row[c], v[c]), w[c].add_conj(vr, row[c]);
        w[r] = even + odd;
      }
      Z dot{};
      for (Index j = 0; j < i; ++j) dot.add_conj(w[j], v[j]);
      V correction = T(-0.5) * t.norm() * dot.re;
      for (Index j = 0; j < i; ++j) w[j] = times(t, w[j]) + v[j] * correction;
      for (Index r = 0; r < i; ++r) {  // A -= v w^H + w v^H
        Z *row = a[r], vr = v[r], wr = w[r];
        for (Index c = 0; c <= r; ++c) {
          Z x = row[c];
          x.sub_conj(vr, w[c]), x.sub_conj(wr, v[c]);
          row[c] = x;
        }
      }
    }
    values[0] = a[0][0].re;
  }

  // The tridiagonal matrix's real eigenvectors are packed at the start of each row of `vectors`.
  V* real_row(Index i) const { return reinterpret_cast<V*>(vectors[i]); }

  // Each lane takes its shift from its own first unconverged entry, so none waits for another.
  void diagonalise(V* e) {
    V* d = values;
    for (Index i = 0; i < n; ++i) {
      for (Index k = 0; k < n; ++k) real_row(i)[k] = V{};
      real_row(i)[i] = L::all(1);
    }
    for (Index sweeps = 0, top = 0;; ++sweeps) {
      V upper{}, lower{}, coupling = L::all(1);
      Mask active{};
      for (Index i = n - 2; i >= top; --i) {
        Mask live = L::abs(e[i]) > (L::abs(d[i]) + L::abs(d[i + 1]) + T(1) / 64) * (L::eps / 2);
        e[i] = live ? e[i] : V{};
        upper = live ? d[i] : upper, lower = live ? d[i + 1] : lower;
        coupling = live ? e[i] : coupling;
        active |= live;
      }
      if (!L::any(active)) return;
      if (sweeps >= SWEEPS_PER_EIGENVALUE * n) {
        failed |= active;
        return;
      }
      while (!L::any(e[top] != V{})) ++top;
      V gap = (lower - upper) * T(0.5), square = coupling * coupling;
      sweep(e, top, upper - square / (gap + L::copysign(L::sqrt(gap * gap + square), gap)));
    }
  }

  // One QL sweep. Where a lane's matrix splits, its rotation is the identity and the chase restarts.
  void sweep(V* e, Index top, V shift) {
    const V one = L::all(1);
    const Index size = n;
    V *d = values, s = one, c = one, p{}, g = d[size - 1] - shift;
    Mask fresh = ~Mask{};
    for (Index i = size - 2; i >= top; --i) {
      V f = s * e[i], b = c * e[i], squares = f * f + g * g;
      Mask split = e[i] == V{}, turn = ~split & (squares > L::safe);
      V r = L::sqrt(squares);
      e[i + 1] = fresh ? V{} : turn ? r : g;
      s = turn ? f / r : V{}, c = turn ? g / r : one;
      g = d[i + 1] - p;
      r = (d[i] - g) * s + c * (b + b);
      p = s * r;
      d[i + 1] = g + p;
      g = split ? d[i] - shift : c * r - b;
      V *__restrict x = real_row(i), *__restrict y = real_row(i + 1);
      _Pragma("GCC unroll 4") for (Index k = 0; k < size; ++k) {
        V xk = x[k], yk = y[k];
        y[k] = s * xk + c * yk, x[k] = c * xk - s * yk;
      }
      s = split ? one : s;
      fresh = split;
    }
    d[top] -= p;
    e[top] = fresh ? V{} : g;
  }

  template <int count>
  void back_transform(Matrix<Z> reflectors, const Z* tau, Index first) {
    const Index size = n;
    Z* u[count];
    UNROLL for (int j = 0; j < count; ++j) {
      u[j] = vectors[first + j];
      const V* packed = real_row(first + j);
      for (Index k = size - 1; k >= 0; --k) u[j][k] = Z{packed[k]};
    }
    for (Index i = 1; i < size; ++i) {
      const Z* v = reflectors[i];
      Z dot[count] = {};
      for (Index k = 0; k < i; ++k) {
        UNROLL for (int j = 0; j < count; ++j) dot[j].add_conj(u[j][k], v[k]);
      }
      UNROLL for (int j = 0; j < count; ++j) dot[j] = times(dot[j], tau[i]);
      for (Index k = 0; k < i; ++k) {
        Z vk = v[k];
        UNROLL for (int j = 0; j < count; ++j) {
          Z x = u[j][k];
          x.sub(dot[j], vk);
          u[j][k] = x;
        }
      }
    }
  }

  // Writes NaN over the failed lanes.
  void spoil(V* x, Index count) const {
    if (L::any(failed))
      for (Index i = 0; i < count; ++i) x[i] = failed ? L::all(L::nan) : x[i];
  }
  void spoil(Matrix<Z> m) const {
    for (Index i = 0; i < m.rows; ++i) spoil(reinterpret_cast<V*>(m[i]), m.columns * Z::parts);
  }

  // Where each eigenvalue stands in ascending order: always a permutation, as none is NaN.
  void rank(Mask* order) const {
    for (Index i = 0; i < n; ++i) {
      Mask below{};
      for (Index j = 0; j < i; ++j) below -= values[j] <= values[i];
      for (Index j = i + 1; j < n; ++j) below -= values[j] < values[i];
      order[i] = failed ? Mask{} + typename L::Integer(i) : below;
    }
  }
};

}  // namespace
}  // namespace jaxcov
