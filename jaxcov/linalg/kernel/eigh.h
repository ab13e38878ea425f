// The Hermitian eigendecomposition in lanes: Householder reduction, implicit QL, back-transform.
// Every decision is a per-lane mask, so no matrix's result depends on its neighbours.
#pragma once
#include "products.h"
#include "reflectors.h"
#include "rule.h"

#ifndef SWEEPS_PER_EIGENVALUE
#define SWEEPS_PER_EIGENVALUE 30  // LAPACK's bound; about two are needed
#endif

namespace jaxcov {
namespace {

constexpr size_t cache_line_bytes = 64;

template <class Z>
struct Eigh {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;

  const Index n;
  V* const values;  // in no particular order
  const Reflectors<Z> reflectors;
  const Matrix<Real<L>> basis;  // row i is the tridiagonal matrix's eigenvector for values[i]
  Mask failed;                  // input not finite, eigenvalue out of range, or no convergence
  uintptr_t input, output;      // the next group's, fetched a little at each rotation

  // Decomposes the Hermitian part of `a`, which is overwritten.
  INLINE Eigh(Group<L>& group, Matrix<Z> a, const Operand& from, const Operand& to)
      : n(a.rows),
        values(group.template take<V>(n)),
        reflectors{a, group.template take<Z>(n), group.template take<Z>(n)},
        basis(group.template matrix<Real<L>>(n, n)),
        input(uintptr_t(group.template next<Z>(from))),
        output(uintptr_t(group.template next<Z>(to))) {
    V* off = group.template take<V>(n);
    V scale = normalise(a);
    reflectors.reduce(values, off);
    diagonalise(off, group.template take<Rotation>(n));
    for (Index i = 0; i < n; ++i) {
      values[i] *= scale;
      failed |= ~(L::abs(values[i]) <= L::largest);
    }
  }

  // The eigenvectors, as rows in the order of `values`.
  INLINE void vectors(Matrix<Z> out) const {
    for (Index i = 0; i < n; ++i)
      for (Index k = 0; k < n; ++k) out[i][k] = Z{basis[i][k].re};
    reflectors.restore_rows(out);
  }

  // The matrix with these eigenvectors and other eigenvalues. This uses up `basis`.
  INLINE void rebuild(const V* eigenvalues, Matrix<Z> out) const {
    V floor = eigenvalues[0];
    V top = floor;
    for (Index i = 1; i < n; ++i) {
      floor = L::min(floor, eigenvalues[i]);
      top = L::max(top, eigenvalues[i]);
    }
    V scale = unit(top);
    V inverse = T(1) / scale;
    for (Index i = 0; i < n; ++i) {
      V root = L::sqrt((eigenvalues[i] - floor) * inverse);
      for (Index k = 0; k < n; ++k) basis[i][k].re *= root;
    }
    multiply<Right::plain, Part::lower>(basis.transposed(), basis.transposed(),
                                        [out](Index i, Index j, Real<L> z) { out[i][j] = Z{z.re}; });
    reflectors.restore_matrix(out);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j < i; ++j) out[j][i] = (out[i][j] = out[i][j] * scale).conj();
      out[i][i] = Z{with_floor(out[i][i].re * scale, floor, top, T(n), L::eps)};
    }
  }

  // A power of two near `size`, whose reciprocal is a normal number too.
  static INLINE V unit(V size) {
    constexpr T headroom = 8;
    return L::power_of_two_below(L::min(L::max(size, L::all(L::smallest)), L::all(L::largest / headroom)));
  }

  // Scales by a power of two to entries near one, and zeroes the lanes that are not finite.
  INLINE V normalise(Matrix<Z> a) {
    Mask top{};  // as bit patterns, which put infinities and NaN above all numbers
    for (Index i = 0; i < n; ++i) {
      const V* row = reinterpret_cast<const V*>(a[i]);
      _Pragma("GCC unroll 4") for (Index j = 0; j < n * Z::parts; ++j) {
        Mask size = (Mask)L::abs(row[j]);
        top = size > top ? size : top;
      }
    }
    failed = top >= (Mask)L::all(L::infinity);
    V scale = unit((V)(top & ~failed));
    V half = T(0.5) / scale;
    for (Index i = 0; i < n; ++i)
      for (Index j = 0; j <= i; ++j) a[i][j] = a[i][j] * half + a[j][i].conj() * half;
    if (L::any(failed))
      for (Index i = 0; i < n; ++i) {
        V* row = reinterpret_cast<V*>(a[i]);
        for (Index j = 0; j < n * Z::parts; ++j) row[j] = L::keep(~failed, row[j]);
      }
    return scale;
  }

  // A rotation by at most a right angle, as three shears: its sine, and the tangent of its half.
  struct Rotation {
    V sine, tangent;
  };

  // Each lane's first coupling that is not negligible, with the diagonal entries beside it.
  struct Corner {
    V upper, lower, coupling;

    // Entries come from the last up. Returns e, or zero where it is negligible.
    INLINE V see(V above, V below, V e) {
      constexpr T min_size = T(1) / 64;  // the largest entry is near 1, so less is lost to rounding
      Mask live = L::abs(e) > (L::abs(above) + L::abs(below) + min_size) * (L::eps / 2);
      upper = pick(live, above, upper);
      lower = pick(live, below, lower);
      coupling = pick(live, e, coupling);
      return L::keep(live, e);
    }
  };

  // Each lane takes its shift from its own first unconverged entry, so none waits for another.
  INLINE void diagonalise(V* e, Rotation* rotations) {
    for (Index i = 0; i < n; ++i) {
      for (Index k = 0; k < n; ++k) basis[i][k].re = V{};
      basis[i][i].re = L::all(1);
    }
    Corner corner{};
    for (Index i = n - 2; i >= 0; --i) e[i] = corner.see(values[i], values[i + 1], e[i]);
    for (Index sweeps = 0, top = 0;; ++sweeps) {
      Mask active = corner.coupling != V{};
      if (!L::any(active)) return;
      if (sweeps >= SWEEPS_PER_EIGENVALUE * n) {
        failed |= active;
        return;
      }
      while (!L::any(e[top] != V{})) ++top;
      // Wilkinson's shift: the eigenvalue of that 2 x 2 corner which is nearer to its upper entry.
      V gap = (corner.lower - corner.upper) * T(0.5);
      V square = corner.coupling * corner.coupling;
      V drop = square / (gap + L::copysign(L::sqrt(gap * gap + square), gap));
      corner = sweep(e, top, corner.upper - L::keep(active, drop), rotations);
      Index k = 0;
      for (; k + 8 <= n; k += 8) rotate<8>(rotations, top, k, sweeps);
      if (n & 4) {
        rotate<4>(rotations, top, k, sweeps);
        k += 4;
      }
      if (n & 2) {
        rotate<2>(rotations, top, k, sweeps);
        k += 2;
      }
      if (n & 1) rotate<1>(rotations, top, k, sweeps);
    }
  }

  // One QL sweep. Where a lane's matrix splits, its rotation is the identity and the chase restarts.
  // Each rotation waits on the last, so the root and the quotient are taken side by side.
  // f, b, p and g have their names from the method's usual statement, as in EISPACK's imtql2.
  INLINE Corner sweep(V* e, Index top, V shift, Rotation* rotations) {
    const V one = L::all(1);
    V* d = values;
    V f = e[n - 2];
    V b = f;
    V p{};
    V g = d[n - 1] - shift;
    Mask fresh = ~Mask{};
    Corner corner{};
    V last{};  // the finished diagonal entry below
    for (Index i = n - 2; i >= top; --i) {
      V squares = f * f + g * g;
      V r = L::copysign(L::sqrt(squares), g);
      V inverse = T(1) / squares;
      Mask split = e[i] == V{};
      Mask turn = ~split & (squares > L::safe);
      V coupling = L::keep(~fresh, pick(turn, r, g));
      V below = d[i + 1] - p;
      V pull = (d[i] - below) * f + g * (b + b);
      V across = L::keep(turn, f * inverse);
      V along = g * inverse;
      V next = e[i > 0 ? i - 1 : 0];
      V s = across * r;
      V c = pick(turn, along * r, one);
      p = across * pull;
      d[i + 1] = below + p;
      if (i < n - 2) e[i + 1] = corner.see(below + p, last, coupling);
      last = below + p;
      g = pick(turn, along * pull - b, pick(split, d[i] - shift, b));
      f = across * next * r + L::keep(split, next);
      b = c * next;
      fresh = split;
      for (size_t byte = 0; byte < sizeof(Z); byte += cache_line_bytes) {
        __builtin_prefetch((char*)(input + byte), 0, 2);
        __builtin_prefetch((char*)(output + byte), 1, 2);
      }
      input += sizeof(Z);
      output += sizeof(Z);
      rotations[i] = {s, s / (one + c)};
    }
    d[top] -= p;
    e[top] = corner.see(d[top], last, L::keep(~fresh, g));
    return corner;
  }

  // Applies a sweep to `count` columns, from `first` on. Each earlier sweep filled in one diagonal.
  template <int count>
  INLINE void rotate(const Rotation* rotations, Index top, Index first, Index earlier) const {
    Index i = n > 8 && first + count + earlier < n ? first + count + earlier : n - 1;
    if (i <= top) return;
    V* row = &basis[i][first].re;
    V y[count];
    UNROLL for (int k = 0; k < count; ++k) y[k] = row[k];
    _Pragma("GCC unroll 2") for (; i > top; --i, row -= basis.row_step) {
      const auto [s, t] = rotations[i - 1];
      UNROLL for (int k = 0; k < count; ++k) {
        V x = row[k - basis.row_step] - t * y[k];
        V done = y[k] + s * x;
        row[k] = done;
        y[k] = x - t * done;
      }
    }
    UNROLL for (int k = 0; k < count; ++k) row[k] = y[k];
  }

  // Writes NaN over the failed lanes.
  INLINE void spoil(V* x, Index count) const {
    if (L::any(failed))
      for (Index i = 0; i < count; ++i) x[i] = pick(failed, L::all(L::nan), x[i]);
  }
  INLINE void spoil(Matrix<Z> m) const {
    for (Index i = 0; i < m.rows; ++i) spoil(reinterpret_cast<V*>(m[i]), m.columns * Z::parts);
  }

  // Where each eigenvalue stands in ascending order: always a permutation, as none is NaN.
  // Short rows are stored faster all together, so those are sorted here, and then this gives null.
  INLINE const Mask* order(Group<L>& group) const {
    if (n * Z::parts < L::width) {
      sort();
      return nullptr;
    }
    Mask* places = group.template take<Mask>(n);
    for (Index i = 0; i < n; ++i) {
      Mask below{};
      for (Index j = 0; j < i; ++j) below -= values[j] <= values[i];
      for (Index j = i + 1; j < n; ++j) below -= values[j] < values[i];
      places[i] = pick(failed, Mask{} + typename L::Integer(i), below);
    }
    return places;
  }

  INLINE void sort() const {
    for (Index last = 1; last < n; ++last)
      for (Index i = last; i > 0; --i) {
        const Mask is_swapped = values[i] < values[i - 1];
        auto exchange = [=](V& lower, V& upper) {
          const V was_lower = lower;
          lower = pick(is_swapped, upper, lower);
          upper = pick(is_swapped, was_lower, upper);
        };
        exchange(values[i - 1], values[i]);
        for (Index k = 0; k < n; ++k) exchange(basis[i - 1][k].re, basis[i][k].re);
      }
  }

  // Stores the eigenvalues and the `vectors`, in that order.
  INLINE void store(Group<L>& group, const Mask* order, Matrix<Z> vectors, Operand values_out,
                    const Operand& vectors_out) const {
    spoil(values, n);
    spoil(vectors);
    const Matrix<Real<L>> column{reinterpret_cast<Real<L>*>(values), n, 1, 1, 1};
    std::swap(values_out.rows, values_out.columns);
    group.template move<false>(values_out, column, order);
    group.template move<false>(vectors_out, vectors, order);
  }
};

}  // namespace
}  // namespace jaxcov
