// The eigendecomposition of the Hermitian part of the matrix in a tile, which it overwrites.
#pragma once
#include "reflectors.h"
#include "tridiagonal.h"

namespace jaxcov {
namespace {

struct Eigenpairs {
  float values[N];  // in no order, and the same in all of the matrix's lanes
  Rows vectors;  // the eigenvectors are the columns
  bool failed;  // the matrix is not finite, an eigenvalue is out of range, or it did not converge

  INLINE explicit Eigenpairs(Tile tile) {
    Rows& matrix = vectors;  // the two never live at once
    const float scale = load_at_unit_scale(tile, matrix);
    Reflectors reflectors(tile);
    reflectors.reduce(matrix);

    float couplings[N - 1];
    UNROLL for (int i = 0; i < N; ++i) values[i] = from_holder_of(i, matrix[i / LANES][i].re);
    UNROLL for (int i = 0; i < N - 1; ++i) couplings[i] = reflectors.coupling(i);
    UNROLL for (int s = 0; s < ROWS; ++s) {
      UNROLL for (int column = 0; column < N; ++column) vectors[s][column] = Complex{row_in(s) == column ? 1.f : 0.f, 0};
    }
    reflectors.apply(vectors);
    meet_at_tile();

    failed |= !diagonalise(values, couplings, vectors);
    UNROLL for (int i = 0; i < N; ++i) {
      values[i] *= scale;
      failed |= !(fabsf(values[i]) <= LARGEST);
    }
  }

  // Where an eigenvalue stands in ascending order. The places are always a permutation.
  INLINE int place_of_value(int i) const {
    int below = 0;
    UNROLL for (int j = 0; j < N; ++j) below += j < i ? values[j] <= values[i] : values[j] < values[i];
    return failed ? i : below;
  }

 private:
  // Divides by a power of two near the largest entry, and returns it.
  INLINE float load_at_unit_scale(Tile tile, Rows& matrix) {
    // Between these two powers of two, half of the reciprocal is a normal number too.
    constexpr int min_scale_bits = 0x00800000;
    constexpr int max_scale_bits = 0x7d800000;
    constexpr int half_reciprocal_bits = 0x7e800000;  // less a power's bits, gives half its reciprocal

    int largest = 0;
    UNROLL for (int s = 0; s < ROWS; ++s) {
      UNROLL for (int column = 0; column < N; ++column) {
        const Complex entry = matrix[s][column] = tile[min(row_in(s), N - 1)][column];
        largest = max(largest, max(__float_as_int(entry.re) & MAGNITUDE_BITS, __float_as_int(entry.im) & MAGNITUDE_BITS));
      }
    }
    largest = across_lanes(largest, [](int a, int b) { return max(a, b); });
    failed = largest >= EXPONENT_BITS;

    const int scale_bits = min(max(largest, min_scale_bits), max_scale_bits) & EXPONENT_BITS;
    const float half_inverse = __int_as_float(half_reciprocal_bits - scale_bits);
    UNROLL for (int s = 0; s < ROWS; ++s) {
      UNROLL for (int column = 0; column < N; ++column) {
        matrix[s][column] = matrix[s][column] * half_inverse;
        matrix[s][column].add(half_inverse, tile[column][min(row_in(s), N - 1)].conj());
      }
    }
    meet_at_tile();
    return __int_as_float(scale_bits);
  }
};

}  // namespace
}  // namespace jaxcov
