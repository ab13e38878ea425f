// The operation `order_statistic`, which detection/maps.py defines. Each thread takes one cell, and
// narrows in on its value by counting, so that no window is sorted or stored.

namespace {

constexpr int WARP = 32;
constexpr int HIGHEST = 0x7fffffff;
constexpr int INFINITY_BITS = 0x7f800000;

// An integer that ranks as the number does, with NaN highest. Applied twice, `flipped` is undone.
__device__ __forceinline__ int flipped(int bits) { return bits < 0 ? bits ^ HIGHEST : bits; }
__device__ __forceinline__ int key_of(float x) {
  const int bits = __float_as_int(x);
  return (bits & HIGHEST) > INFINITY_BITS ? HIGHEST : flipped(bits);
}

// One cell's training cells, as `training_cells` in detection/windows.py has them.
struct Window {
  const float* first;
  int before;  // how many lie before the cell
  int hole;  // the cell and its guard cells, as far as the row has them

  __device__ __forceinline__ float operator[](int i) const { return first[i < before ? i : i + hole]; }
};

}  // namespace

// `sizes` has the number of rows, their length, and the operation's settings in their order.
extern "C" __global__ void __launch_bounds__(WARP)
    order_statistic(const float* __restrict__ power, const int* __restrict__ sizes, float* __restrict__ out) {
  const int rows = sizes[0], length = sizes[1], train = sizes[2], guard = sizes[3], wanted = sizes[5];
  const int place = blockIdx.x * WARP + threadIdx.x;
  if (place >= rows * wanted) return;
  const int cell = place % wanted;
  const int size = 2 * train;
  const int room_before = max(cell - guard, 0);
  const int room_after = max(length - 1 - cell - guard, 0);
  const int before = min(max(train, size - room_after), room_before);
  const float* row = power + 1ull * (place / wanted) * length;
  const Window window{row + room_before - before, before, cell + guard + 1 - room_before};

  int rank = sizes[4];
  if (sizes[6]) {  // zeros are skipped
    int zeros = 0;
    for (int i = 0; i < size; ++i) zeros += window[i] == 0;
    rank = min(zeros + (2 * rank + 1) * (size - zeros) / (2 * size), size - 1);
  }

  // Each round counts the values on both sides of a guess, and picks the next guess for each side.
  int low = -HIGHEST - 1, high = HIGHEST;
  int guess = key_of(window[rank]);  // which is right at once where the values rise
  for (;;) {
    int under = 0, equal = 0, lower_guess = guess, higher_guess = guess;
    for (int i = 0; i < size; ++i) {
      const int key = key_of(window[i]);
      under += key < guess;
      equal += key == guess;
      if (low <= key && key < guess) lower_guess = key;
      if (guess < key && key <= high) higher_guess = key;
    }
    if (rank < under) {
      high = guess - 1;
      guess = lower_guess;
    } else if (rank >= under + equal) {
      low = guess + 1;
      guess = higher_guess;
    } else {
      break;
    }
  }
  out[place] = __int_as_float(flipped(guess));
}
