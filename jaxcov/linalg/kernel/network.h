// The network along a circle of frequencies. learning/convolution.py defines it.
//
// Here the lanes hold frequencies, and the batch elements go one at a time. So the weights stay
// single numbers, and a layer stays in the nearest cache.
#pragma once
#include "elementary.h"
#include "matrices.h"

namespace jaxcov {
namespace {

template <class L>
struct Network {
  using T = typename L::Scalar;
  using V = typename L::V;

  static constexpr Index layers = 4;  // each reaches twice as far as the last
  static constexpr Index taps = 3;
  static constexpr Index pools = 2;
  static constexpr Index margin = L::width < 8 ? 8 : L::width;  // the last layer's reach, in whole vectors
  static constexpr int tile_vectors = 2;  // with these, twelve sums fit any machine's registers
  static constexpr int tile_outputs = 6;

  // A feature at every frequency, in whole tiles, with the circle continued on both sides.
  static Index row_length(Index points) {
    constexpr Index tile = tile_vectors * L::width;
    return (points + tile - 1) / tile * tile + 2 * margin;
  }
  static Index scratch(const Job& job) {
    const Index rows = job.in[0].columns + 3 * job.in[1].columns + job.in[3].columns;
    return rows * row_length(job.in[0].rows) / L::width;
  }

  const Index points, length, width;

  // inputs, and the weights of the entry, the layers and the two outputs -> those outputs
  static void run(const Job& job, Group<L> group) {
    const Network network{job.in[0].rows, row_length(job.in[0].rows), job.in[1].columns};
    for (Index element = group.first; element < group.batch && element < group.first + L::width; ++element)
      network.apply(job, element, group);
  }

  void apply(const Job& job, Index element, Group<L> group) const {
    auto own = [=](const Operand& operand) {
      return reinterpret_cast<T*>(operand.data) + (operand.shared ? 0 : element * operand.rows * operand.columns);
    };
    auto take_rows = [&](Index count) { return group.template take<T>(count * length) + margin; };
    const Index input_count = job.in[0].columns;
    const Index local_count = job.in[3].columns;
    T* inputs = take_rows(input_count);
    T* hidden = take_rows(width);
    T* sums = take_rows(width);
    T* local = take_rows(local_count);
    T* pooled = group.template take<T>(pools * width);
    T* offsets = group.template take<T>(width);

    for (Index i = 0; i < input_count; ++i)
      for (Index p = 0; p < length - 2 * margin; ++p)
        inputs[i * length + p] = p < points ? own(job.in[0])[p * input_count + i] : 0;
    const T* entry = own(job.in[1]);
    convolve(inputs, input_count, 0, entry, entry + input_count * width, width, hidden);

    const T* layer = own(job.in[2]);
    for (Index distance = 1; distance < 1 << layers; distance *= 2, layer += ((taps + pools) * width + 1) * width) {
      pool(hidden, pooled);
      affine(pooled, layer + taps * width * width, width, offsets);
      continue_circle(hidden, distance);
      convolve(hidden, width, distance, layer, offsets, width, sums);
      for (Index i = 0; i < width; ++i)
        for (Index p = i * length; p < i * length + points; p += L::width)
          store(hidden + p, load(hidden + p) + silu(load(sums + p)) * T(0.5));  // 1 / sqrt(layers)
    }

    const T* to_local = own(job.in[3]);
    convolve(hidden, width, 0, to_local, to_local + width * local_count, local_count, local);
    for (Index p = 0; p < points; ++p)
      for (Index i = 0; i < local_count; ++i) own(job.out[0])[p * local_count + i] = local[i * length + p];
    pool(hidden, pooled);
    affine(pooled, own(job.in[4]), job.in[4].columns, own(job.out[1]));
  }

  static INLINE V load(const T* from) {
    V v;
    __builtin_memcpy(&v, from, sizeof(V));
    return v;
  }
  static INLINE void store(T* to, V v) { __builtin_memcpy(to, &v, sizeof(V)); }

  static INLINE V silu(V x) {
    constexpr T saturated = 80;  // the exponential stays in range, and the logistic is 0 or 1
    return x / (T(1) + Elementary<L>::exp(L::min(L::max(-x, L::all(-saturated)), L::all(saturated))));
  }

  void continue_circle(T* rows, Index reach) const {
    for (T* row = rows; row < rows + width * length; row += length) {
      for (Index p = 0; p < margin; ++p) row[length - 2 * margin + p] = 0;
      for (Index p = 0; p < reach; ++p) {
        row[points + p] = row[p];
        row[-1 - p] = row[points - 1 - p];
      }
    }
  }

  // Each feature's mean, and then each one's maximum.
  void pool(const T* rows, T* out) const {
    for (Index i = 0; i < width; ++i, rows += length) {
      V sums{};
      V tops = L::all(rows[0]);
      Index p = 0;
      for (; p + L::width <= points; p += L::width) {
        sums += load(rows + p);
        tops = L::max(tops, load(rows + p));
      }
      T sum = 0;
      T top = rows[0];
      auto include = [&](T addend, T candidate) {
        sum += addend;
        top = candidate > top ? candidate : top;
      };
      for (int l = 0; l < L::width; ++l) include(sums[l], tops[l]);
      for (; p < points; ++p) include(rows[p], rows[p]);
      out[i] = sum / points;
      out[width + i] = top;
    }
  }

  // Of the pooled features. The weights' last row is the bias.
  void affine(const T* pooled, const T* weights, Index outputs, T* __restrict out) const {
    for (Index j = 0; j < outputs; ++j) out[j] = weights[pools * width * outputs + j];
    for (Index i = 0; i < pools * width; ++i)
      for (Index j = 0; j < outputs; ++j) out[j] += pooled[i] * weights[i * outputs + j];
  }

  // With a distance, the weights are for the point that far ahead, the point itself, and that far back.
  void convolve(const T* rows, Index count, Index distance, const T* weights, const T* bias, Index outputs, T* out) const {
    for (Index p = 0; p < points; p += tile_vectors * L::width) {
      Index j = 0;
      for (; j + tile_outputs <= outputs; j += tile_outputs)
        tile<tile_outputs>(rows + p, count, distance, weights + j, bias + j, outputs, out + j * length + p);
      for (; j < outputs; ++j) tile<1>(rows + p, count, distance, weights + j, bias + j, outputs, out + j * length + p);
    }
  }

  template <int height>
  INLINE void tile(const T* rows, Index count, Index distance, const T* weights, const T* bias, Index outputs, T* out) const {
    V sums[height][tile_vectors];
    UNROLL for (int j = 0; j < height; ++j) {
      UNROLL for (int v = 0; v < tile_vectors; ++v) sums[j][v] = L::all(bias[j]);
    }
    for (Index tap = 0; tap < (distance ? taps : 1); ++tap) {
      const T* row = rows + (1 - tap) * distance;
      for (Index i = 0; i < count; ++i, row += length, weights += outputs) {
        UNROLL for (int j = 0; j < height; ++j) {
          UNROLL for (int v = 0; v < tile_vectors; ++v) sums[j][v] += weights[j] * load(row + v * L::width);
        }
      }
    }
    UNROLL for (int j = 0; j < height; ++j) {
      UNROLL for (int v = 0; v < tile_vectors; ++v) store(out + j * length + v * L::width, sums[j][v]);
    }
  }
};

}  // namespace
}  // namespace jaxcov
