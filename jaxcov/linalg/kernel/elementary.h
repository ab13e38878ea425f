// The logarithm and the exponential in lanes, to a few units in the last place.
#pragma once
#include "lanes.h"

namespace jaxcov {
namespace {

template <class L>
struct Elementary {
  using T = typename L::Scalar;
  using V = typename L::V;
  using Mask = typename L::Mask;

  static constexpr int mantissa_bits = std::numeric_limits<T>::digits - 1;
  static constexpr T log_two = 0.693147180559945309417;
  static constexpr T root_half = 0.707106781186547524401;
  // With these many terms, the first that each series leaves out is under the rounding error.
  static constexpr int log_terms = sizeof(T) == sizeof(float) ? 5 : 11;
  static constexpr int exp_terms = sizeof(T) == sizeof(float) ? 8 : 14;

  // For a positive normal x = 2^e m, with m near 1: e log 2 + 2 artanh((m - 1) / (m + 1)).
  static V log(V x) {
    const Mask exponent = ((Mask)x - (Mask)L::all(root_half)) >> mantissa_bits;
    const V mantissa = (V)((Mask)x - exponent * one_in_exponent);
    const V ratio = (mantissa - T(1)) / (mantissa + T(1));
    V series{};
    UNROLL for (int i = log_terms - 1; i >= 0; --i) series = series * (ratio * ratio) + T(2) / (2 * i + 1);
    return __builtin_convertvector(exponent, V) * log_two + ratio * series;
  }

  // For x = e log 2 + r, with e whole and 2^e normal: 2^e times the Taylor series of exp r.
  static V exp(V x) {
    const Mask exponent = __builtin_convertvector(x * (1 / log_two) + L::copysign(L::all(0.5), x), Mask);
    const V rest = x - __builtin_convertvector(exponent, V) * log_two;
    V series = L::all(1);
    UNROLL for (int i = exp_terms - 1; i > 0; --i) series = series * (rest * (T(1) / i)) + T(1);
    return series * (V)((Mask)L::all(1) + exponent * one_in_exponent);
  }

 private:
  static constexpr typename L::Integer one_in_exponent = typename L::Integer(1) << mantissa_bits;
};

}  // namespace
}  // namespace jaxcov
