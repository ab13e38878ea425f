// The sum of outer products over every window of pulses. linalg/windowed.py defines it.
//
// Two pulses that lie `lag` apart meet in many windows. Their product is taken once, and added to
// the block of the result that each of those windows puts it in.
#pragma once
#include "products.h"

namespace jaxcov {
namespace {

template <class Z>
struct WindowOuter {
  using L = typename Z::L;

  // The padding of one window's pulses. The pulses themselves fit in the snapshots' room.
  static Index scratch(const Job& job) { return job.in[0].rows * job.out[0].rows; }

  // snapshots -> the sum over their windows
  static void run(const Job& job, Group<L> group) {
    const Operand& snapshots = job.in[0];
    const Index channels = job.settings[0];
    const Index width = job.out[0].rows;
    const Index length = width / channels;
    const Index pulses = snapshots.columns / channels;
    const Index last_start = pulses - length;

    Matrix<Z> sum = group.template matrix<Z>(width, width);
    for (Index i = 0; i < width; ++i)
      for (Index j = 0; j < width; ++j) sum[i][j] = Z{};

    // Only the last `length` pulses are held, in a ring.
    const Matrix<Z> ring = group.template matrix<Z>(length * snapshots.rows, channels);
    auto held = [=](Index pulse) {
      return Matrix<Z>{ring[pulse % length * snapshots.rows], snapshots.rows, channels, ring.row_step, 1};
    };

    for (Index later = 0; later < pulses; ++later) {
      group.template move<true>(snapshots, held(later), nullptr, later * channels);
      for (Index lag = 0; lag < length && lag <= later; ++lag) {
        const Index earlier = later - lag;
        // The places that the earlier pulse takes, in the windows that hold both.
        const Index first_place = earlier > last_start ? earlier - last_start : 0;
        const Index last_place = later < length ? earlier : length - 1 - lag;
        auto add = [=](Index row, Index column, Z product) {
          for (Index place = first_place; place <= last_place; ++place) {
            Z& entry = sum[(place + lag) * channels + row][place * channels + column];
            entry = entry + product;
          }
        };
        const Matrix<Z> left = held(later).transposed();
        const Matrix<Z> right = held(earlier).transposed();
        if (lag == 0) multiply<Right::conjugated, Part::lower>(left, right, add);
        else multiply<Right::conjugated, Part::full>(left, right, add);
      }
    }

    for (Index i = 0; i < width; ++i) {
      for (Index j = 0; j < i; ++j) sum[j][i] = sum[i][j].conj();
      sum[i][i] = Z{sum[i][i].re};
    }
    group.template move<false>(job.out[0], sum);
  }
};

}  // namespace
}  // namespace jaxcov
