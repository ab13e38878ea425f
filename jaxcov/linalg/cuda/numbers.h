// Single-precision numbers, real and complex. NVRTC is given no standard header.
#pragma once
#include "warp.h"

namespace jaxcov {
namespace {

constexpr float EPSILON = 0x1p-23f;
constexpr float LARGEST = 0x1.fffffep127f;
constexpr float MIN_SAFE_SQUARES = 0x1p-126f / EPSILON;  // a larger sum has lost nothing to underflow

// Bit patterns. Those of magnitudes are ordered as integers, with infinity and NaN above the rest.
constexpr int MAGNITUDE_BITS = 0x7fffffff;
constexpr int EXPONENT_BITS = 0x7f800000;  // which alone make infinity

INLINE float not_a_number() { return __int_as_float(0x7fc00000); }

// One instruction each, and good to about a unit in the last place.
#if defined(__CUDA_ARCH__)
INLINE float reciprocal(float x) {
  float result;
  asm("rcp.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(x));
  return result;
}
INLINE float root(float x) {
  float result;
  asm("sqrt.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(x));
  return result;
}
#else
INLINE float reciprocal(float x) { return 1 / x; }
INLINE float root(float x) { return sqrtf(x); }
#endif

struct alignas(8) Complex {
  float re, im;

  INLINE Complex conj() const { return {re, -im}; }
  INLINE float norm() const { return re * re + im * im; }
  INLINE Complex operator*(float factor) const { return {re * factor, im * factor}; }
  INLINE Complex operator*(Complex b) const { return {re * b.re - im * b.im, im * b.re + re * b.im}; }

  // Each of these changes the number by a product.
  INLINE void add(Complex a, Complex b) {
    re = fmaf(-a.im, b.im, fmaf(a.re, b.re, re));
    im = fmaf(a.re, b.im, fmaf(a.im, b.re, im));
  }
  INLINE void add(float a, Complex b) {
    re = fmaf(a, b.re, re);
    im = fmaf(a, b.im, im);
  }
  INLINE void subtract_with_conj(Complex a, Complex b) { add(Complex{-a.re, -a.im}, b.conj()); }
};

// A lane's own rows of a matrix, by slot and column.
using Rows = Complex[ROWS][N];

}  // namespace
}  // namespace jaxcov
