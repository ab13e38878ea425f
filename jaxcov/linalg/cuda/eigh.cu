// The operation `eigh`: ascending eigenvalues, and the eigenvectors as rows.
#include "eigenpairs.h"

using namespace jaxcov;

// `sizes` starts with the number of matrices.
extern "C" __global__ void __launch_bounds__(WARP)
    eigh(const Complex* __restrict__ matrices, const int* __restrict__ sizes, float* __restrict__ values,
         Complex* __restrict__ vectors) {
  __shared__ Complex tiles[TILES_SIZE];
  const int batch = sizes[0];
  load_tiles(matrices, tiles, batch);
  const Tile tile = own_tile(tiles);
  const Eigenpairs pairs(tile);

  const float one_or_nan = pairs.failed ? not_a_number() : 1;
  UNROLL for (int i = 0; i < N; ++i) {
    const int place = pairs.place_of_value(i);
    if (matrix_in_batch() < batch && own_lane() == i % LANES)
      values[1ull * matrix_in_batch() * N + place] = pairs.values[i] * one_or_nan;
    UNROLL for (int s = 0; s < ROWS; ++s) {
      if (is_filled(s)) tile[place][row_in(s)] = pairs.vectors[s][i] * one_or_nan;
    }
  }
  store_tiles(vectors, tiles, batch);
}
