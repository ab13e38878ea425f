// Each matrix has a tile of shared memory. The warp moves all of its tiles together, so that
// neighbouring lanes touch neighbouring addresses of global memory.
#pragma once
#include "numbers.h"

namespace jaxcov {
namespace {

// These two strides put the 16 lanes of a half-warp in different banks.
constexpr int HALF_WARP = WARP / 2;
constexpr int ROW_STRIDE = N | 1;
constexpr int TILE_STRIDE = N * ROW_STRIDE + ((LANES - N) * ROW_STRIDE % HALF_WARP + HALF_WARP) % HALF_WARP;
constexpr int TILES_SIZE = MATRICES_PER_WARP * TILE_STRIDE;

struct Tile {
  Complex* entries;
  INLINE Complex* operator[](int row) const { return entries + row * ROW_STRIDE; }
};

INLINE Tile own_tile(Complex* tiles) { return {tiles + matrix_in_warp() * TILE_STRIDE}; }

constexpr unsigned ENTRIES = N * N;
constexpr unsigned ENTRIES_PER_WARP = MATRICES_PER_WARP * ENTRIES;

// Where an entry of the warp's matrices, counted in the order of global memory, lies in the tiles.
INLINE unsigned place_of(unsigned entry) {
  return entry / ENTRIES * TILE_STRIDE + entry % ENTRIES / N * ROW_STRIDE + entry % N;
}

// Calls `move(place in the tiles, index in global memory, whether the batch has it)` for each entry.
template <class Move>
INLINE void for_each_entry(int batch, Move move) {
  const unsigned lane = threadIdx.x % WARP;
  const unsigned long long first = 1ull * blockIdx.x * ENTRIES_PER_WARP + lane;
  const unsigned count = min(MATRICES_PER_WARP, batch - int(blockIdx.x) * MATRICES_PER_WARP) * ENTRIES;
  // For these sizes a place is a constant plus one term for the lane, which saves the divisions.
  constexpr bool places_add = WARP % ENTRIES == 0 || (WARP % N == 0 && ENTRIES % WARP == 0);

  __syncwarp();
  if (count == ENTRIES_PER_WARP) {
    UNROLL for (unsigned step = 0; step < ENTRIES_PER_WARP; step += WARP) {
      const unsigned place = places_add ? place_of(lane) + place_of(step) : place_of(step + lane);
      if (step + WARP <= ENTRIES_PER_WARP || step + lane < ENTRIES_PER_WARP) move(place, first + step, true);
    }
  } else {
    KEEP_ROLLED for (unsigned step = 0; step < ENTRIES_PER_WARP; step += WARP) {
      if (step + lane < ENTRIES_PER_WARP) move(place_of(step + lane), first + step, step + lane < count);
    }
  }
  __syncwarp();
}

// Matrices past the end of the batch are zero.
INLINE void load_tiles(const Complex* __restrict__ matrices, Complex* tiles, int batch) {
  for_each_entry(batch, [=](unsigned place, unsigned long long index, bool exists) {
    tiles[place] = exists ? matrices[index] : Complex{};
  });
}

INLINE void store_tiles(Complex* __restrict__ matrices, const Complex* tiles, int batch) {
  for_each_entry(batch, [=](unsigned place, unsigned long long index, bool exists) {
    if (exists) matrices[index] = tiles[place];
  });
}

}  // namespace
}  // namespace jaxcov
