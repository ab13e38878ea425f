// Householder's reduction of a Hermitian matrix to a real tridiagonal one, from the last column back.
//
// Reflector i is I - tau v v^H, where v ends in a 1 at entry i - 1. It clears column i above that
// entry. Row i of the tile keeps v, and row 0 is scratch.
#pragma once
#include "tiles.h"

namespace jaxcov {
namespace {

// The reflectors whose vectors end in one slot of rows share their code, with zeros past the end.
constexpr int LAST_SLOT = (N - 2) / LANES;
template <int slot>
constexpr int WIDTH = LANES * (slot + 1) < N - 1 ? LANES * (slot + 1) : N - 1;

class Reflectors {
  Tile tile;
  // The lane that holds row i - 1 keeps these for reflector i.
  Complex taus[ROWS] = {};
  float couplings[ROWS] = {};

  // Finds reflector i, with the lane's own entries of its vector in `v`. Returns its tau.
  template <int slot>
  INLINE Complex find(const Rows& a, int i, Complex (&v)[slot + 1]) {
    float squares = 0;
    UNROLL for (int s = 0; s <= slot; ++s) {
      v[s] = Complex{};
      UNROLL for (int column = LANES * slot + 1; column <= WIDTH<slot>; ++column) {
        const bool is_entry = column == i && row_in(s) < i;
        const Complex entry = a[s][column];
        v[s] = Complex{is_entry ? entry.re : v[s].re, is_entry ? entry.im : v[s].im};
      }
      squares += v[s].norm();
    }
    squares = sum_across_lanes(squares);

    Complex pivot{from_holder_of(i - 1, v[slot].re), from_holder_of(i - 1, v[slot].im)};
    const bool is_needed = squares > MIN_SAFE_SQUARES;
    const float coupling = -copysignf(root(is_needed ? squares : 1), pivot.re);
    pivot.re -= coupling;
    const Complex tau = pivot * (is_needed ? -reciprocal(coupling) : 0);
    const Complex inverse_pivot = pivot.conj() * reciprocal(pivot.norm());
    UNROLL for (int s = 0; s <= slot; ++s) v[s] = v[s] * inverse_pivot;
    if (row_in(slot) == i - 1) {
      v[slot] = Complex{1, 0};
      taus[slot] = tau;
      couplings[slot] = is_needed ? coupling : 0;
    }
    UNROLL for (int s = 0; s <= slot; ++s) {
      if (is_filled(s)) tile[i][row_in(s)] = v[s];
    }
    meet_at_tile();
    return tau;
  }

  // Reflects the leading block from both sides: A <- A - v w^H - w v^H, where
  // w = tau A v - |tau|^2 (v^H A v) v / 2.
  template <int slot>
  INLINE void reflect(Rows& a, int i, const Complex (&v)[slot + 1], Complex tau) {
    Complex w[slot + 1] = {};
    UNROLL for (int column = 0; column < WIDTH<slot>; ++column) {
      const Complex v_entry = tile[i][column];
      UNROLL for (int s = 0; s <= slot; ++s) w[s].add(a[s][column], v_entry);
    }
    if (row_in(slot) >= i) w[slot] = Complex{};

    float quadratic = 0;
    UNROLL for (int s = 0; s <= slot; ++s) quadratic += w[s].re * v[s].re + w[s].im * v[s].im;
    const float correction = -0.5f * tau.norm() * sum_across_lanes(quadratic);
    UNROLL for (int s = 0; s <= slot; ++s) {
      w[s] = tau * w[s];
      w[s].add(correction, v[s]);
      if (is_filled(s)) tile[0][row_in(s)] = w[s];
    }
    meet_at_tile();

    UNROLL for (int column = 0; column < WIDTH<slot>; ++column) {
      const Complex v_entry = tile[i][column];
      const Complex w_entry = tile[0][column];
      UNROLL for (int s = 0; s <= slot; ++s) {
        a[s][column].subtract_with_conj(v[s], w_entry);
        a[s][column].subtract_with_conj(w[s], v_entry);
      }
    }
  }

 public:
  INLINE explicit Reflectors(Tile tile) : tile(tile) {}

  // Leaves the tridiagonal matrix's diagonal on that of `a`.
  template <int slot = LAST_SLOT>
  INLINE void reduce(Rows& a) {
    KEEP_ROLLED for (int i = WIDTH<slot>; i > LANES * slot; --i) {
      Complex v[slot + 1];
      const Complex tau = find<slot>(a, i, v);
      if (i > 1) reflect<slot>(a, i, v, tau);  // the last one only turns a phase
    }
    if constexpr (slot > 0) reduce<slot - 1>(a);
  }

  // Between entries i and i + 1 of the diagonal.
  INLINE float coupling(int i) const { return from_holder_of(i, couplings[i / LANES]); }

  // Multiplies a matrix by all the reflectors, from the right.
  template <int slot = LAST_SLOT>
  INLINE void apply(Rows& q) const {
    KEEP_ROLLED for (int i = WIDTH<slot>; i > LANES * slot; --i) {
      const Complex tau{from_holder_of(i - 1, taus[slot].re), from_holder_of(i - 1, taus[slot].im)};
      Complex along[ROWS] = {};
      UNROLL for (int column = 0; column < WIDTH<slot>; ++column) {
        const Complex v_entry = tile[i][column];
        UNROLL for (int s = 0; s < ROWS; ++s) along[s].add(q[s][column], v_entry);
      }
      UNROLL for (int s = 0; s < ROWS; ++s) along[s] = along[s] * tau;
      UNROLL for (int column = 0; column < WIDTH<slot>; ++column) {
        const Complex v_entry = tile[i][column];
        UNROLL for (int s = 0; s < ROWS; ++s) q[s][column].subtract_with_conj(along[s], v_entry);
      }
    }
    if constexpr (slot > 0) apply<slot - 1>(q);
  }
};

}  // namespace
}  // namespace jaxcov
