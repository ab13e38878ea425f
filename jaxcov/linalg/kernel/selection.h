// A sliding order statistic in lanes. detection/maps.py defines it.
#pragma once
#include "matrices.h"

namespace jaxcov {
namespace {

struct Window {
  Index train, guard;  // cells on each side
  Index rank;  // of the value that is wanted, from 0 for the lowest
  bool skips_zeros;  // then the rank keeps its place in proportion among the other cells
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
  const auto train = window.train, guard = window.guard, rank = window.rank;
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
  typename L::Mask zeros{};  // how many the window holds. A comparison that is true gives -1
  for (Index i = 0; i < size; ++i) {
    insert<L>(sorted, i, x[guard + 1 + i]);
    zeros -= x[guard + 1 + i] == V{};
  }
  const auto swap = [&](Index old, Index fresh) {
    exchange<L>(sorted, size, x[old], x[fresh]);
    zeros += (x[old] == V{}) - (x[fresh] == V{});
  };
  sorted[size] = top;
  for (Index r = 0;; ++r) {
    V value = sorted[rank];
    if (window.skips_zeros && L::any(zeros)) {
      for (int l = 0; l < L::width; ++l) {
        const int32_t live = size - zeros[l];
        if (live && live < size) value[l] = sorted[zeros[l] + (2 * rank + 1) * live / (2 * size)][l];
      }
    }
    out[r] = pick(has_nan & (value == top), L::all(L::nan), value);
    if (r + 1 == wanted) return;
    const Index freed = r - guard;
    const Index taken = r + 1 + guard;
    if (freed < 0) {
      swap(taken, last++);
    } else if (taken >= length) {
      swap(first++, freed);
    } else {
      swap(taken, freed);
      if (freed - first >= train && last < length) swap(first++, last++);
    }
  }
}

}  // namespace
}  // namespace jaxcov
