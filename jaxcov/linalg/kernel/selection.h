// A sliding order statistic in lanes. linalg/selection.py holds the definition.
#pragma once
#include "lanes.h"

namespace jaxcov {
namespace {

// Swaps `old`, which the ascending `window` holds, for `fresh`. One infinity follows the window.
template <class L, class V = typename L::V>
INLINE void exchange(V* window, Index size, V old, V fresh) {
  V below = L::all(-L::infinity);
  for (Index i = 0; i < size; ++i) {
    V kept = window[i] < old ? window[i] : window[i + 1];
    window[i] = L::min(L::max(fresh, below), kept);
    below = kept;
  }
}

// out[r] is the value of the given rank among cell r's training cells. NaN counts as the largest.
template <class L, class V = typename L::V>
void slide(V* x, Index length, Index train, Index guard, Index rank, V* window, V* out) {
  const V top = L::all(L::infinity);
  const Index size = 2 * train;
  typename L::Mask spoiled{};
  for (Index r = 0; r < length; ++r) spoiled |= x[r] != x[r], x[r] = x[r] != x[r] ? top : x[r];
  for (Index i = 0; i <= size; ++i) window[i] = top;
  // The window is [first, last) less the hole round the cell, and slides inward at the ends.
  Index first = 0, last = guard + 1 + size;
  for (Index i = guard + 1; i < last; ++i) exchange<L>(window, size, top, x[i]);
  for (Index r = 0; r < length; ++r) {
    out[r] = spoiled & (window[rank] == top) ? L::all(L::nan) : window[rank];
    Index freed = r - guard, taken = r + 1 + guard;
    if (freed < 0) {
      exchange<L>(window, size, x[taken], x[last++]);
    } else if (taken >= length) {
      exchange<L>(window, size, x[first++], x[freed]);
    } else {
      exchange<L>(window, size, x[taken], x[freed]);
      if (freed - first >= train && last < length) exchange<L>(window, size, x[first++], x[last++]);
    }
  }
}

}  // namespace
}  // namespace jaxcov
