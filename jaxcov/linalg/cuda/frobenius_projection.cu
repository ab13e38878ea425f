// The operation `frobenius_projection`, which reads and writes each matrix once.
#include "eigenpairs.h"
#include "rule.h"

using namespace jaxcov;

namespace {

// Sums are taken over this exact share of each eigenvalue, so that they cannot overflow.
constexpr float SHARE = 1.f / 64;

// The rule's slope for a floor and a ceiling, which are given as shares too.
INLINE float slope_at(const float (&values)[N], float floor, float ceiling, float kappa) {
  float raised = 0;
  float lowered = 0;
  UNROLL for (int i = 0; i < N; ++i) {
    raised += fmaxf(floor - SHARE * values[i], 0);
    lowered += fmaxf(SHARE * values[i] - ceiling, 0);
  }
  return slope(raised, lowered, kappa);
}

// Clips the values, and returns the floor. Each lane decides the sides of the values that have its
// own rows' numbers, from the slope at their breakpoints.
INLINE float clip(float (&values)[N], float sigma2, float kappa) {
  const bool is_lifted = slope_at(values, SHARE * sigma2, SHARE * sigma2 * kappa, kappa) < 0;
  const bool must_search = __any_sync(WHOLE_WARP, is_lifted);
  const float inverse_kappa = 1 / kappa;
  unsigned lows = 0;  // a bit for each value at the floor
  unsigned highs = 0;
  UNROLL for (int s = 0; s < ROWS; ++s) {
    float value = 0;
    UNROLL for (int lane = 0; lane < LANES; ++lane) {
      // Read before it is chosen, or the compiler would index by the lane, through memory.
      const float candidate = values[min(LANES * s + lane, N - 1)];
      value = own_lane() == lane ? candidate : value;
    }
    bool is_low = value < sigma2;
    bool is_high = value > kappa * sigma2;
    if (must_search) {
      const float part = SHARE * value;
      is_low |= is_lifted & (slope_at(values, part, kappa * part, kappa) < 0);
      is_high &= !is_low & (!is_lifted | (slope_at(values, inverse_kappa * part, part, kappa) > 0));
    }
    lows |= unsigned(is_low & is_filled(s)) << row_in(s) % WARP;
    highs |= unsigned(is_high & is_filled(s)) << row_in(s) % WARP;
  }
  auto either = [](unsigned a, unsigned b) { return a | b; };
  lows = across_lanes(lows, either);
  highs = across_lanes(highs, either);

  Tally<float> tally{float(__popc(lows)), float(__popc(highs)), 0, 0};
  UNROLL for (int i = 0; i < N; ++i) {
    tally.low_sum += lows >> i & 1 ? SHARE * values[i] : 0;
    tally.high_sum += highs >> i & 1 ? SHARE * values[i] : 0;
  }
  const Levels<float> found = levels(tally, is_lifted, sigma2, kappa, SHARE, false);
  UNROLL for (int i = 0; i < N; ++i) values[i] = lows >> i & 1 ? found.floor : highs >> i & 1 ? found.ceiling : values[i];
  return found.floor;
}

// Writes floor I + W W^H to the tile, where W is the eigenvectors times the roots of their rises.
INLINE void rebuild(Eigenpairs& pairs, float floor, Tile tile) {
  Rows& w = pairs.vectors;
  float top = floor;
  UNROLL for (int i = 0; i < N; ++i) {
    top = fmaxf(top, pairs.values[i]);
    const float factor = pairs.failed ? not_a_number() : root(fmaxf(pairs.values[i] - floor, 0));
    UNROLL for (int s = 0; s < ROWS; ++s) {
      w[s][i] = w[s][i] * factor;
      if (is_filled(s)) tile[row_in(s)][i] = w[s][i];
    }
  }
  meet_at_tile();

  KEEP_ROLLED for (int row = 0; row < N; ++row) {  // each takes the place of that row of W
    float real[ROWS] = {};
    // The imaginary part is a difference of two sums, which makes the result exactly Hermitian.
    float plus[ROWS] = {};
    float minus[ROWS] = {};
    UNROLL for (int i = 0; i < N; ++i) {
      const Complex entry = tile[row][i];
      UNROLL for (int s = 0; s < ROWS; ++s) {
        real[s] = fmaf(entry.im, w[s][i].im, fmaf(entry.re, w[s][i].re, real[s]));
        plus[s] = fmaf(entry.im, w[s][i].re, plus[s]);
        minus[s] = fmaf(entry.re, w[s][i].im, minus[s]);
      }
    }
    meet_at_tile();
    UNROLL for (int s = 0; s < ROWS; ++s) {
      if (is_filled(s)) tile[row][row_in(s)] = Complex{real[s], plus[s] - minus[s]};
    }
  }
  UNROLL for (int s = 0; s < ROWS; ++s) {  // each lane wrote its own diagonal entries
    if (!is_filled(s)) continue;
    float& diagonal = tile[row_in(s)][row_in(s)].re;
    diagonal = with_floor(diagonal, floor, top, float(N), EPSILON);
  }
}

}  // namespace

// `sizes` holds the number of matrices, and then a stride for each bound: 0 if it is shared, or 1.
extern "C" __global__ void __launch_bounds__(WARP)
    frobenius_projection(const Complex* __restrict__ matrices, const float* __restrict__ sigma2s,
                         const float* __restrict__ kappas, const int* __restrict__ sizes,
                         Complex* __restrict__ projected) {
  __shared__ Complex tiles[TILES_SIZE];
  const int batch = sizes[0];
  load_tiles(matrices, tiles, batch);
  const Tile tile = own_tile(tiles);
  Eigenpairs pairs(tile);

  const int own = min(matrix_in_batch(), batch - 1);
  const float sigma2 = sigma2s[own * sizes[1]];
  const float kappa = kappas[own * sizes[2]];
  pairs.failed |= !(sigma2 > 0 && sigma2 <= LARGEST && kappa >= 1);
  rebuild(pairs, clip(pairs.values, sigma2, kappa), tile);
  store_tiles(projected, tiles, batch);
}
