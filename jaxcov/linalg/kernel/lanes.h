// Vectors with one batch element in each lane.
#pragma once
#include <limits>
#include <type_traits>
#include <utility>

#include "job.h"
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace jaxcov {
namespace {  // each instruction set keeps its own copy

using Index = int64_t;

template <class T>
struct Lanes {
  using Scalar = T;
  using Integer = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;
  typedef T V __attribute__((vector_size(VECTOR_BYTES)));
  typedef Integer Mask __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr int width = VECTOR_BYTES / sizeof(T);
  static constexpr T eps = std::numeric_limits<T>::epsilon();
  static constexpr T smallest = std::numeric_limits<T>::min();
  static constexpr T largest = std::numeric_limits<T>::max();
  static constexpr T infinity = std::numeric_limits<T>::infinity();
  static constexpr T nan = std::numeric_limits<T>::quiet_NaN();
  // A sum of squares above this has lost nothing that matters to underflow.
  static constexpr T safe = smallest / eps;

  static INLINE V all(T x) {  // copies the bits, which may be an integer's
    Integer bits;
    __builtin_memcpy(&bits, &x, sizeof(T));
    return (V)(bits + Mask{});
  }
  static INLINE V max(V a, V b) { return a > b ? a : b; }
  static INLINE V min(V a, V b) { return a < b ? a : b; }
  static INLINE V keep(Mask m, V a) { return (V)(m & (Mask)a); }
  static INLINE V divide(V top, V bottom) { return keep(bottom != V{}, top / bottom); }  // or 0
  static INLINE V abs(V a) { return (V)((Mask)a & ~(Mask)all(T(-0.0))); }
  static INLINE V copysign(V a, V sign) { return (V)((Mask)a | ((Mask)sign & (Mask)all(T(-0.0)))); }
  static INLINE V power_of_two_below(V a) { return (V)((Mask)a & (Mask)all(infinity)); }

  static INLINE V sqrt(V a) {  // compiles to one vector instruction under -fno-math-errno
    V root;
    UNROLL for (int l = 0; l < width; ++l) {
      if constexpr (sizeof(T) == 4) root[l] = __builtin_sqrtf(a[l]);
      else root[l] = __builtin_sqrt(a[l]);
    }
    return root;
  }

  static INLINE bool any(Mask m) {
#if defined(__AVX512F__) && VECTOR_BYTES == 64
    return _mm512_test_epi32_mask((__m512i)m, (__m512i)m);
#elif defined(__AVX2__) && VECTOR_BYTES == 32
    return _mm256_movemask_epi8((__m256i)m);
#elif defined(__SSE2__) && VECTOR_BYTES == 16
    return _mm_movemask_epi8((__m128i)m);
#else
    Integer bits = 0;
    UNROLL for (int l = 0; l < width; ++l) bits |= m[l];
    return bits;
#endif
  }

  // Element j of one half of a stage of the transposition. Stages swap blocks of `step` between two
  // vectors or, within 16 bytes, interleave them, as each of those is one instruction.
  static constexpr int source(int j, int step, bool upper) {
    constexpr int block = 16 / sizeof(T);
    if (step < block) return j / block * block + (j % block + (upper ? block : 0)) / 2 + (j & 1 ? width : 0);
    return (j & step ? width + j - step : j) + (upper ? step : 0);
  }
  template <int step, bool upper, int... j>
  static INLINE V shuffle(V a, V b, std::integer_sequence<int, j...>) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, source(j, step, upper)...);
#else
    return __builtin_shuffle(a, b, Mask{source(j, step, upper)...});
#endif
  }
  template <int step = width / 2>
  static INLINE void transpose(V* block) {
    constexpr auto order = std::make_integer_sequence<int, width>{};
    UNROLL for (int i = 0; i < width; ++i) {
      if (i & step) continue;
      V a = block[i];
      V b = block[i + step];
      block[i] = shuffle<step, false>(a, b, order);
      block[i + step] = shuffle<step, true>(a, b, order);
    }
    if constexpr (step > 1) transpose<step / 2>(block);
  }

  // Moves `count` scalars between each lane's own memory and `lanes`, in either direction.
  template <bool load>
  static void move(T* const* memory, V* lanes, Index count) {
    if (count < width) {
      for (Index i = 0; i < count; ++i)
        for (int l = 0; l < width; ++l) {
          if constexpr (load) lanes[i][l] = memory[l][i];
          else memory[l][i] = lanes[i][l];
        }
      return;
    }
    for (Index next = 0; next < count; next += width) {
      Index i = next + width <= count ? next : count - width;  // the last block overlaps
      V block[width];
      UNROLL for (int l = 0; l < width; ++l) {
        if constexpr (load) __builtin_memcpy(&block[l], memory[l] + i, sizeof(V));
        else block[l] = lanes[i + l];
      }
      transpose(block);
      UNROLL for (int l = 0; l < width; ++l) {
        if constexpr (load) lanes[i + l] = block[l];
        else __builtin_memcpy(memory[l] + i, &block[l], sizeof(V));
      }
    }
  }
};

// m ? x : y in each lane.
template <class Mask, class V>
INLINE V pick(Mask m, V x, V y) { return m ? x : y; }

}  // namespace
}  // namespace jaxcov
