// Gaussian numbers by Threefry and the inverse error function. simulation/random.py defines them.
#pragma once
#include "matrices.h"

#define EACH UNROLL for (int j = 0; j < ways; ++j)

namespace jaxcov {
namespace {

struct Random {
  using L = Lanes<float>;
  using V = L::V;
  typedef uint32_t Words __attribute__((vector_size(VECTOR_BYTES)));
  static constexpr int ways = 4;  // vectors at a time, as each is one long chain

  template <size_t n>
  static INLINE void polynomial(const float (&c)[n], const V* x, V* sum) {
    EACH sum[j] = L::all(c[0]);
    UNROLL for (size_t i = 1; i < n; ++i) {
      EACH sum[j] = sum[j] * x[j] + c[i];
    }
  }

  // The coefficients are from Giles, "Approximating the erfinv function" (2010), as XLA's are.
  static INLINE void normal(const Words* words, V* x) {
    V w[ways], t[ways], u[ways], ratio[ways];
    EACH {  // w = -log(1 - x^2), from the exponent and 2 artanh t
      x[j] = (__builtin_convertvector((L::Mask)words[j] >> 8, V) + 0.5f) * 0x1p-23f;
      L::Mask rest = (L::Mask)(1 - x[j] * x[j]);
      L::Mask exponent = (rest - 0x3f3504f3) >> 23;
      V near_one = (V)((Words)rest - ((Words)exponent << 23));
      t[j] = (near_one - 1) / (near_one + 1);
      u[j] = t[j] * t[j];
      w[j] = -0.69314718f * __builtin_convertvector(exponent, V);
    }
    polynomial({-2.f / 7, -2.f / 5, -2.f / 3, -2.f}, u, ratio);
    L::Mask far{};
    EACH w[j] += t[j] * ratio[j];
    EACH u[j] = w[j] - 2.5f;
    EACH far |= w[j] >= 5;
    polynomial({2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f, 0.00021858087f,
                -0.00125372503f, -0.00417768164f, 0.246640727f, 1.50140941f}, u, ratio);
    if (__builtin_expect(L::any(far), 0)) {
      EACH u[j] = L::sqrt(w[j]) - 3;
      polynomial({-0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f, 0.00573950773f,
                  -0.0076224613f, 0.00943887047f, 1.00167406f, 2.83297682f}, u, t);
      EACH ratio[j] = pick(w[j] >= 5, t[j], ratio[j]);
    }
    EACH x[j] *= ratio[j];
  }

  // Fills a matrix row by row, with each lane's own trial and key.
  static void fill(Words trial, Words key0, Words key1, Matrix<Complex<L>> out) {
    constexpr int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
    const Words words[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDA};
    for (Index first = 0, row = 0, column = 0; row < out.rows; first += ways) {
      Words a[ways], b[ways];
      EACH a[j] = trial + key0;
      EACH b[j] = key1 + uint32_t(first + j);
      UNROLL for (int i = 0; i < 5; ++i) {
        UNROLL for (int r = 0; r < 4; ++r) {
          const int bits = rotations[i % 2][r];
          EACH a[j] += b[j];
          EACH b[j] = (b[j] << bits | b[j] >> (32 - bits)) ^ a[j];
        }
        EACH a[j] += words[(i + 1) % 3];
        EACH b[j] += words[(i + 2) % 3] + (i + 1);
      }
      V re[ways], im[ways];
      normal(a, re);
      normal(b, im);
      EACH if (row < out.rows) {
        out[row][column] = {re[j], im[j]};
        if (++column == out.columns) {
          column = 0;
          ++row;
        }
      }
    }
  }
};

}  // namespace
}  // namespace jaxcov
