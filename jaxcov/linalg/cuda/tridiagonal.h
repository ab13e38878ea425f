// The implicit QL method on a real tridiagonal matrix, as in the CPU kernel's eigh.h. All lanes of
// a matrix hold the same copy of it, and each rotates its own rows of the eigenvectors.
#pragma once
#include "numbers.h"

namespace jaxcov {
namespace {

constexpr int SWEEPS_PER_EIGENVALUE = 30;  // LAPACK's bound; about two are needed

// The matrix's first coupling that is not negligible, with the diagonal entries beside it.
struct Corner {
  float upper, lower, coupling;
  unsigned bit;  // for its place, or 0 if none is left

  // Couplings are shown from the last up. Returns this one, or zero if it is negligible or NaN.
  INLINE float see(int place, float above, float below, float between) {
    constexpr float min_size = 1.f / 64;  // the largest entry is near 1, so less is lost to rounding
    const bool matters = fabsf(between) > (fabsf(above) + fabsf(below) + min_size) * (EPSILON / 2);
    upper = matters ? above : upper;
    lower = matters ? below : lower;
    coupling = matters ? between : coupling;
    bit = matters ? 1u << place : bit;
    return matters ? between : 0;
  }

  // Wilkinson's: the eigenvalue of this 2 x 2 corner which is nearer to its upper entry.
  INLINE float shift() const {
    const float gap = (lower - upper) * 0.5f;
    const float square = coupling * coupling;
    const float drop = square * reciprocal(gap + copysignf(root(gap * gap + square), gap));
    return upper - (coupling != 0 ? drop : 0);
  }
};

// Rotates columns i and i + 1 by at most a right angle, as three shears.
INLINE void rotate(Rows& vectors, int i, float sine, float cosine) {
  const float half_tangent = sine * reciprocal(1 + cosine);
  UNROLL for (int s = 0; s < ROWS; ++s) {
    vectors[s][i].add(-half_tangent, vectors[s][i + 1]);
    vectors[s][i + 1].add(sine, vectors[s][i]);
    vectors[s][i].add(-half_tangent, vectors[s][i + 1]);
  }
}

// One sweep of rotations, from the last coupling up to number `top`. Where the matrix splits, the
// rotation is the identity and the chase starts again.
class Sweep {
  float (&d)[N];
  float (&e)[N - 1];
  Rows& vectors;
  const int top;
  const float shift;
  // These four have their names from EISPACK's imtql2.
  float f = e[N - 2];
  float b = f;
  float p = 0;
  float g = d[N - 1] - shift;
  bool is_fresh = true;

 public:
  Corner corner{};

  INLINE Sweep(float (&d)[N], float (&e)[N - 1], Rows& vectors, int top, float shift)
      : d(d), e(e), vectors(vectors), top(top), shift(shift) {}

  // By recursion, which can stop early and still keep every index a constant.
  template <int i = N - 2>
  INLINE void chase() {
    const float squares = f * f + g * g;
    const float r = copysignf(root(squares), g);
    const float inverse = reciprocal(squares);
    const bool splits = e[i] == 0;
    const bool turns = !splits && squares > MIN_SAFE_SQUARES;
    const float coupling = is_fresh ? 0 : turns ? r : g;
    const float below = d[i + 1] - p;
    const float pull = (d[i] - below) * f + g * (b + b);
    const float across = turns ? f * inverse : 0;
    const float along = g * inverse;
    const float next = e[i > 0 ? i - 1 : 0];
    const float sine = across * r;
    const float cosine = turns ? along * r : 1;

    p = across * pull;
    d[i + 1] = below + p;
    if constexpr (i < N - 2) e[i + 1] = corner.see(i + 1, d[i + 1], d[i + 2], coupling);
    g = turns ? along * pull - b : splits ? d[i] - shift : b;
    f = sine * next + (splits ? next : 0);
    b = cosine * next;
    is_fresh = splits;
    rotate(vectors, i, sine, cosine);

    if constexpr (i > 0) {
      if (i > top) return chase<i - 1>();
    }
    d[i] -= p;
    e[i] = corner.see(i, d[i], d[i + 1], is_fresh ? 0 : g);
  }
};

// Turns the diagonal d into the eigenvalues, and rotates the columns of `vectors` to match. The
// warp sweeps until all of its matrices are done. Returns whether this one converged.
INLINE bool diagonalise(float (&d)[N], float (&e)[N - 1], Rows& vectors) {
  Corner corner{};
  UNROLL for (int i = N - 2; i >= 0; --i) e[i] = corner.see(i, d[i], d[i + 1], e[i]);
  KEEP_ROLLED for (int sweeps = 0; sweeps < SWEEPS_PER_EIGENVALUE * N; ++sweeps) {
    const unsigned open = __reduce_or_sync(WHOLE_WARP, corner.bit);
    if (open == 0) break;
    Sweep sweep(d, e, vectors, __ffs(open) - 1, corner.shift());
    sweep.chase();
    corner = sweep.corner;
  }
  return corner.coupling == 0;
}

}  // namespace
}  // namespace jaxcov
