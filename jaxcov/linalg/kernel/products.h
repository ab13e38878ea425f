// Matrix products in lanes.
#pragma once
#include "matrices.h"

namespace jaxcov {
namespace {

enum class Right { plain, conjugated };
enum class Part { full, lower };

template <int height, int width, Right right, class Z, class Emit>
INLINE void tile(const Matrix<Z>& a, const Matrix<Z>& b, Index i, Index j, Emit& emit) {
  Z sum[height][width] = {};
  const Z* x = a[i];
  const Z* y = b[j];
  for (Index k = 0; k < a.columns; ++k, x += a.column_step, y += b.column_step) {
    UNROLL for (int r = 0; r < height; ++r) {
      UNROLL for (int c = 0; c < width; ++c) {
        if constexpr (right == Right::plain) sum[r][c].add(x[r * a.row_step], y[c * b.row_step]);
        else sum[r][c].add_conj(x[r * a.row_step], y[c * b.row_step]);
      }
    }
  }
  UNROLL for (int r = 0; r < height; ++r) {
    UNROLL for (int c = 0; c < width; ++c) emit(i + r, j + c, sum[r][c]);
  }
}

// Calls emit(i, j, sum_k a[i][k] b[j][k]), with b conjugated on request. Part::lower skips most
// of the entries above the diagonal. A tile holds eight accumulators, which hides the FMA latency.
template <Right right, Part part, class Z, class Emit>
inline void multiply(const Matrix<Z> a, const Matrix<Z> b, Emit emit) {
  constexpr int width = 4 / Z::parts;
  Index i = 0;
  for (; i + 2 <= a.rows; i += 2) {
    Index end = part == Part::lower ? i + 2 : b.rows;
    Index j = 0;
    for (; j + width <= end; j += width) tile<2, width, right>(a, b, i, j, emit);
    if (width > 2 && j + 2 <= end) {
      tile<2, 2, right>(a, b, i, j, emit);
      j += 2;
    }
    for (; j < end; ++j) tile<2, 1, right>(a, b, i, j, emit);
  }
  if (i == a.rows) return;
  Index j = 0;
  for (; j + 4 <= b.rows; j += 4) tile<1, 4, right>(a, b, i, j, emit);
  for (; j < b.rows; ++j) tile<1, 1, right>(a, b, i, j, emit);
}

template <Right right, class Z>
void product(Matrix<Z> a, Matrix<Z> b, Matrix<Z> out) {
  multiply<right, Part::full>(a, b, [out](Index i, Index j, Z z) { out[i][j] = z; });
}

// For a product that is known to be Hermitian: half the work, and exactly Hermitian.
template <Right right, class Z>
void hermitian_product(Matrix<Z> a, Matrix<Z> b, Matrix<Z> out) {
  multiply<right, Part::lower>(a, b, [out](Index i, Index j, Z z) {
    if (j < i) {
      out[i][j] = z;
      out[j][i] = z.conj();
    } else if (j == i) {
      out[i][i] = Z{z.re};
    }
  });
}

}  // namespace
}  // namespace jaxcov
