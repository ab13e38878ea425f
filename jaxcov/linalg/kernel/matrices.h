// Numbers and matrices in lanes, and their loads and stores.
#pragma once
#include "lanes.h"

namespace jaxcov {
namespace {

template <class Lanes>
struct Real {
  using L = Lanes;
  using V = typename L::V;
  static constexpr int parts = 1;
  V re;
  INLINE Real conj() const { return *this; }
  INLINE V norm() const { return re * re; }
  INLINE V largest_part() const { return L::abs(re); }
  INLINE Real operator*(V s) const { return {re * s}; }
  INLINE Real operator+(Real b) const { return {re + b.re}; }
  INLINE void add(Real a, Real b) { re += a.re * b.re; }
  INLINE void sub(Real a, Real b) { re -= a.re * b.re; }
  INLINE void add_conj(Real a, Real b) { add(a, b); }
  INLINE void sub_conj(Real a, Real b) { sub(a, b); }
};

// add(a, b) adds a b, and add_conj(a, b) adds a conj(b). One product a statement, so each fuses.
template <class Lanes>
struct Complex {
  using L = Lanes;
  using V = typename L::V;
  static constexpr int parts = 2;
  V re, im;
  INLINE Complex conj() const { return {re, -im}; }
  INLINE V norm() const { return re * re + im * im; }
  INLINE V largest_part() const { return L::max(L::abs(re), L::abs(im)); }
  INLINE Complex operator*(V s) const { return {re * s, im * s}; }
  INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  INLINE void add(Complex a, Complex b) {
    re += a.re * b.re;
    im += a.im * b.re;
    re -= a.im * b.im;
    im += a.re * b.im;
  }
  INLINE void sub(Complex a, Complex b) {
    re -= a.re * b.re;
    im -= a.im * b.re;
    re += a.im * b.im;
    im -= a.re * b.im;
  }
  INLINE void add_conj(Complex a, Complex b) {
    re += a.re * b.re;
    im += a.im * b.re;
    re += a.im * b.im;
    im -= a.re * b.im;
  }
  INLINE void sub_conj(Complex a, Complex b) {
    re -= a.re * b.re;
    im -= a.im * b.re;
    re -= a.im * b.im;
    im += a.re * b.im;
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

  // Where the next group's share of an operand starts, to fetch it ahead.
  template <class Z>
  INLINE const char* next(const Operand& operand) const {
    Index element = operand.shared || first + 2 * L::width > batch ? 0 : first + L::width;
    return operand.data + element * operand.rows * operand.columns * Z::parts * sizeof(T);
  }

  template <class Item>
  INLINE Item* take(Index count) {
    Item* items = reinterpret_cast<Item*>(free);
    free += count * sizeof(Item);
    return items;
  }
  template <class Z>
  INLINE Matrix<Z> matrix(Index rows, Index columns) {
    return {take<Z>(rows * padded(columns)), rows, columns, padded(columns), 1};
  }

  // Lanes past the end of the batch repeat its last element, so they store what it stores.
  INLINE Index element(int lane) const { return first + lane < batch ? first + lane : batch - 1; }

  // Moves `m` from or to the operand's columns from `column` on.
  template <bool load, class Z>
  INLINE void move(const Operand& operand, Matrix<Z> m, const typename L::Mask* row_order = nullptr,
                   Index column = 0) const {
    const Index length = operand.columns * Z::parts;
    const Index size = m.rows * length;
    T* const data = reinterpret_cast<T*>(operand.data) + column * Z::parts;
    if (load && operand.shared) {
      for (Index i = 0; i < m.rows; ++i)
        for (Index j = 0; j < m.columns * Z::parts; ++j) reinterpret_cast<V*>(m[i])[j] = L::all(data[i * length + j]);
      return;
    }
    bool whole = m.row_step == m.columns && m.columns == operand.columns && !row_order;
    for (Index i = 0; i < (whole ? 1 : m.rows); ++i) {
      T* memory[L::width];
      for (int l = 0; l < L::width; ++l)
        memory[l] = data + element(l) * size + (row_order ? row_order[i][l] : i) * length;
      L::template move<load>(memory, reinterpret_cast<V*>(m[i]), whole ? size : m.columns * Z::parts);
    }
  }
  template <class Z>
  INLINE Matrix<Z> load(const Operand& operand, Index rows, Index columns, Index column = 0) {
    Matrix<Z> m = matrix<Z>(rows, columns);
    move<true>(operand, m, nullptr, column);
    return m;
  }
  template <class Z>
  Matrix<Z> load(const Operand& operand) { return load<Z>(operand, operand.rows, operand.columns); }
  INLINE V load_scalar(const Operand& operand) {
    return operand.shared ? L::all(*reinterpret_cast<const T*>(operand.data)) : *load_vector(operand);
  }
  V* load_vector(const Operand& operand) { return &load<Real<L>>(operand).data->re; }
  void store_vector(const Operand& operand, V* values) const {
    Index n = operand.columns;
    move<false>(operand, Matrix<Real<L>>{reinterpret_cast<Real<L>*>(values), 1, n, n, 1});
  }
};

}  // namespace
}  // namespace jaxcov
