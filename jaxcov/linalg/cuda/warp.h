// How a warp's 32 lanes share its matrices, and how they talk to one another.
//
// A block is one warp. LANES neighbouring lanes share an N x N matrix, and each keeps ROWS of its
// rows in registers. compiler.py defines N and LANES. Every branch that holds a shuffle, a vote or
// a barrier is the same for the whole warp.
#pragma once

#define INLINE __device__ __forceinline__
// An array stays in registers only if every index into it is a constant. So loops over one are
// unrolled, and none of them may hold a `break`.
#define UNROLL _Pragma("unroll")
#define KEEP_ROLLED _Pragma("unroll 1")

namespace jaxcov {
namespace {

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = ~0u;
constexpr int ROWS = (N + LANES - 1) / LANES;
constexpr int MATRICES_PER_WARP = WARP / LANES;

INLINE int own_lane() { return threadIdx.x % LANES; }
INLINE int matrix_in_warp() { return threadIdx.x / LANES; }
// Past the end of the batch in a last warp that is not full.
INLINE int matrix_in_batch() { return blockIdx.x * MATRICES_PER_WARP + matrix_in_warp(); }

// The rows are dealt out in turn, so a lane holds this row in each of its slots.
INLINE int row_in(int slot) { return own_lane() + LANES * slot; }
INLINE bool is_filled(int slot) { return LANES * (slot + 1) <= N || row_in(slot) < N; }

// The x of the lane that holds a row.
INLINE float from_holder_of(int row, float x) {
  return LANES == 1 ? x : __shfl_sync(WHOLE_WARP, x, row % LANES, LANES);
}

// Combines the x of a matrix's lanes, and gives each of them the result.
template <class T, class Combine>
INLINE T across_lanes(T x, Combine combine) {
  UNROLL for (int distance = 1; distance < LANES; distance *= 2) x = combine(x, __shfl_xor_sync(WHOLE_WARP, x, distance));
  return x;
}
INLINE float sum_across_lanes(float x) {
  return across_lanes(x, [](float a, float b) { return a + b; });
}

// Orders the accesses of a matrix's lanes to its tile.
INLINE void meet_at_tile() {
  if (LANES > 1) __syncwarp();
}

}  // namespace
}  // namespace jaxcov
