// A sliding order statistic in lanes. detection/maps.py defines it.
#pragma once
#include "matrices.h"

namespace jaxcov {
namespace {

struct Window {
  Index train, guard;  // cells on each side
  Index rank;  // of the value that is wanted, from 0 for the lowest
};

// Adds `fresh` to the `size` ascending values of `sorted`.
template <class L, class V = typename L::V>
INLINE void insert(V* sorted, Index size, V fresh) {
  V below = L::all(-L::infinity);
  _Pragma("GCC unroll 4") for (Index i = 0; i < size; ++i) {
    const V kept = sorted[i];
    sorted[i] = L::min(L::max(fresh, below), kept);
    below = kept;
  }
  sorted[size] = L::max(fresh, below);
}

// Swaps `old`, which `sorted` holds, for `fresh`. One infinity follows the `size` values.
template <class L, class V = typename L::V>
INLINE void exchange(V* sorted, Index size, V old, V fresh) {
  V below = L::all(-L::infinity);
  V here = sorted[0];
  _Pragma("GCC unroll 4") for (Index i = 0; i < size; ++i) {
    const V above = sorted[i + 1];
    const V kept = pick(here < old, here, above);
    sorted[i] = L::min(L::max(fresh, below), kept);
    below = kept;
    here = above;
  }
}

// out[r] is the value of the given rank among cell r's training cells, for the first `wanted`
// cells. NaN counts as the largest.
template <class L, class V = typename L::V>
void slide(V* x, Index length, Window window, V* sorted, V* out, Index wanted) {
  const auto [train, guard, rank] = window;
  const V top = L::all(L::infinity);
  const Index size = 2 * train;
  typename L::Mask has_nan{};
  for (Index r = 0; r < length; ++r) {
    const auto is_nan = x[r] != x[r];
    has_nan |= is_nan;
    x[r] = pick(is_nan, top, x[r]);
  }

  // The window is [first, last) less the hole round the cell, and slides inward at the ends.
  Index first = 0;
  Index last = guard + 1 + size;
  for (Index i = 0; i < size; ++i) insert<L>(sorted, i, x[guard + 1 + i]);
  sorted[size] = top;
  for (Index r = 0;; ++r) {
    out[r] = pick(has_nan & (sorted[rank] == top), L::all(L::nan), sorted[rank]);
    if (r + 1 == wanted) return;
    const Index freed = r - guard;
    const Index taken = r + 1 + guard;
    if (freed < 0) {
      exchange<L>(sorted, size, x[taken], x[last++]);
    } else if (taken >= length) {
      exchange<L>(sorted, size, x[first++], x[freed]);
    } else {
      exchange<L>(sorted, size, x[taken], x[freed]);
      if (freed - first >= train && last < length) exchange<L>(sorted, size, x[first++], x[last++]);
    }
  }
}

}  // namespace
}  // namespace jaxcov
