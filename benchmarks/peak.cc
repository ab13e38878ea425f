// Fused multiply-adds that wait on nothing, in the kernel's vectors: the most that a core can do.
typedef float Vector __attribute__((vector_size(VECTOR_BYTES)));
constexpr int chains = 12;  // enough to cover the latency of two units, and few enough for registers

// Returns how many real operations it did. `out` keeps the compiler from dropping them.
extern "C" double multiply_and_add(long rounds, float gain, float* out) {
  Vector sums[chains];
  for (int i = 0; i < chains; ++i) sums[i] = Vector{} + (gain + i);
  for (long round = 0; round < rounds; ++round) {
#pragma GCC unroll 16
    for (int i = 0; i < chains; ++i) sums[i] = sums[i] * gain + gain;
  }
  for (int i = 0; i < chains; ++i)
    for (unsigned lane = 0; lane < sizeof(Vector) / sizeof(float); ++lane) *out += sums[i][lane];
  return 2.0 * rounds * chains * (sizeof(Vector) / sizeof(float));
}
