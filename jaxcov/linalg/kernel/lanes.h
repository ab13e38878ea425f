// Numbers and matrices with one batch element in each vector lane, and their loads and stores.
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

  static INLINE V all(T x) { return x - V{}; }
  static INLINE V max(V a, V b) { return a > b ? a : b; }
  static INLINE V min(V a, V b) { return a < b ? a : b; }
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
#if defined(__AVX2__) && VECTOR_BYTES == 32
    return _mm256_movemask_epi8((__m256i)m);
#elif defined(__SSE2__) && VECTOR_BYTES == 16
    return _mm_movemask_epi8((__m128i)m);
#else
    Integer bits = 0;
    UNROLL for (int l = 0; l < width; ++l) bits |= m[l];
    return bits;
#endif
  }

  // Element j of one half of a butterfly that swaps blocks of `step` between two vectors.
  static constexpr int source(int j, int step, bool upper) {
    return (j & step ? width + j - step : j) + (upper ? step : 0);
  }
  template <int step, bool upper, int... j>
  static INLINE V butterfly(V a, V b, std::integer_sequence<int, j...>) {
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
      V a = block[i], b = block[i + step];
      block[i] = butterfly<step, false>(a, b, order);
      block[i + step] = butterfly<step, true>(a, b, order);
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

template <class T>
struct Real {
  using L = Lanes<T>;
  using V = typename L::V;
  static constexpr int parts = 1;
  V re;
  INLINE Real conj() const { return *this; }
  INLINE V norm() const { return re * re; }
  INLINE V largest_part() const { return L::abs(re); }
  INLINE V sum_of_parts() const { return re; }
  INLINE Real operator*(V s) const { return {re * s}; }
  INLINE Real operator+(Real b) const { return {re + b.re}; }
  INLINE void add(Real a, Real b) { re += a.re * b.re; }
  INLINE void sub(Real a, Real b) { re -= a.re * b.re; }
  INLINE void add_conj(Real a, Real b) { add(a, b); }
  INLINE void sub_conj(Real a, Real b) { sub(a, b); }
};

// add(a, b) adds a b, and add_conj(a, b) adds a conj(b). One product a statement, so each fuses.
template <class T>
struct Complex {
  using L = Lanes<T>;
  using V = typename L::V;
  static constexpr int parts = 2;
  V re, im;
  INLINE Complex conj() const { return {re, -im}; }
  INLINE V norm() const { return re * re + im * im; }
  INLINE V largest_part() const { return L::max(L::abs(re), L::abs(im)); }
  INLINE V sum_of_parts() const { return re + im; }
  INLINE Complex operator*(V s) const { return {re * s, im * s}; }
  INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  INLINE void add(Complex a, Complex b) {
    re += a.re * b.re, im += a.im * b.re, re -= a.im * b.im, im += a.re * b.im;
  }
  INLINE void sub(Complex a, Complex b) {
    re -= a.re * b.re, im -= a.im * b.re, re += a.im * b.im, im -= a.re * b.im;
  }
  INLINE void add_conj(Complex a, Complex b) {
    re += a.re * b.re, im += a.im * b.re, re += a.im * b.im, im -= a.re * b.im;
  }
  INLINE void sub_conj(Complex a, Complex b) {
    re -= a.re * b.re, im -= a.im * b.re, re -= a.im * b.im, im += a.re * b.im;
  }
};

template <class Z>
INLINE Z times(Z a, Z b) {
  Z product{};
  product.add(a, b);
  return product;
}

template <class Z>
struct Matrix {
  Z* data;
  Index rows, columns, row_step, column_step;
  INLINE Z* operator[](Index i) const { return data + i * row_step; }
  INLINE Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }
};

// Long rows get an odd stride: a power of two would map a whole column to one cache set.
constexpr Index padded(Index columns) { return columns < 16 ? columns : columns | 1; }

// One thread's view of one group of batch elements, with the workspace that it hands out.
template <class L>
struct Group {
  using T = typename L::Scalar;
  using V = typename L::V;
  Index first, batch;
  char* free;

  template <class Item>
  Item* take(Index count) {
    Item* items = reinterpret_cast<Item*>(free);
    free += count * sizeof(Item);
    return items;
  }
  template <class Z>
  Matrix<Z> matrix(Index rows, Index columns) {
    return {take<Z>(rows * padded(columns)), rows, columns, padded(columns), 1};
  }

  // Lanes past the end of the batch repeat its last element, so they store what it stores.
  template <bool load, class Z>
  void move(const Operand& operand, Matrix<Z> m, const typename L::Mask* row_order = nullptr) const {
    bool whole = m.row_step == m.columns && !row_order;
    Index length = m.columns * Z::parts, size = m.rows * length;
    for (Index i = 0; i < (whole ? 1 : m.rows); ++i) {
      T* memory[L::width];
      for (int l = 0; l < L::width; ++l) {
        Index element = first + l < batch ? first + l : batch - 1;
        Index row = row_order ? row_order[i][l] : i;
        memory[l] = reinterpret_cast<T*>(operand.data) + element * size + row * length;
      }
      L::template move<load>(memory, reinterpret_cast<V*>(m[i]), whole ? size : length);
    }
  }
  template <class Z>
  Matrix<Z> load(const Operand& operand) {
    Matrix<Z> m = matrix<Z>(operand.rows, operand.columns);
    const T* scalars = reinterpret_cast<const T*>(operand.data);
    if (!operand.shared) move<true>(operand, m);
    else for (Index i = 0; i < m.rows; ++i)
      for (Index j = 0; j < m.columns * Z::parts; ++j) reinterpret_cast<V*>(m[i])[j] = L::all(*scalars++);
    return m;
  }
  V* load_vector(const Operand& operand) { return &load<Real<T>>(operand).data->re; }
  void store_vector(const Operand& operand, V* values) const {
    Index n = operand.columns;
    move<false>(operand, Matrix<Real<T>>{reinterpret_cast<Real<T>*>(values), 1, n, n, 1});
  }
};

}  // namespace
}  // namespace jaxcov
