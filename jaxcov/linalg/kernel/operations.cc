// Each operation on one group of lanes: load, compute, store.
// Compiled once per instruction set, with PLAN naming the entry point and VECTOR_BYTES its width.
#include "beam_search.h"
#include "clip_cotangent.h"
#include "cotangents.h"
#include "eigh.h"
#include "frobenius.h"
#include "noise_floor.h"
#include "products.h"
#include "random.h"
#include "selection.h"
#include "windowed.h"

namespace jaxcov {
namespace {

bool decomposes(const Job& job) {
  return job.operation == Operation::eigh || job.operation == Operation::principal || job.operation == Operation::project;
}
Index size(const Job& job) { return job.in[0].columns; }

template <class Z>
struct Operations {
  using L = typename Z::L;
  using T = typename L::Scalar;
  using V = typename L::V;

  // a -> ascending eigenvalues and eigenvectors as rows, of a or, for `principal`, of outer(a)
  template <Index N>
  static void eigh(const Job& job, Group<L> group) {
    const Index n = N ? N : size(job);
    Matrix<Z> a = group.template matrix<Z>(n, n);
    if (job.operation == Operation::eigh) {
      group.template move<true>(job.in[0], a);
    } else {
      Matrix<Z> columns = Group<L>(group).template load<Z>(job.in[0]).transposed();
      hermitian_product<Right::conjugated>(columns, columns, a);
    }
    Eigh<Z> e(group, a, job.in[0], job.out[1]);
    Matrix<Z> vectors = group.template matrix<Z>(n, n);
    auto* order = group.template take<typename L::Mask>(n);
    e.vectors(vectors);
    e.rank(order);
    e.spoil(e.values, n);
    e.spoil(vectors);
    Matrix<Real<L>> column{reinterpret_cast<Real<L>*>(e.values), n, 1, 1, 1};
    group.template move<false>(job.out[0], column, order);
    group.template move<false>(job.out[1], vectors, order);
  }

  // d, sigma2, kappa -> clipped d, and on request each one's side
  static void rule(const Job& job, Group<L> group) {
    const V* d = group.load_vector(job.in[0]);
    const V sigma2 = group.load_scalar(job.in[1]);
    const V kappa = group.load_scalar(job.in[2]);
    const bool likelihood = job.operation == Operation::likeliest;
    const Clipped<L> clipped = clip_checked(group, job.in[0].columns, d, sigma2, kappa, likelihood);
    group.store_vector(job.out[0], clipped.values);
    if (job.outputs > 1) group.store_vector(job.out[1], clipped.sides);
  }

  // S, sigma2, kappa -> M, and on request the vectors, d and the fields of `Projected`
  template <Index N>
  static void project(const Job& job, Group<L> group) {
    const Index n = N ? N : size(job);
    V sigma2 = group.load_scalar(job.in[1]);
    V kappa = group.load_scalar(job.in[2]);
    Eigh<Z> e(group, group.template load<Z>(job.in[0], n, n), job.in[0], job.out[0]);
    e.failed |= ~bounds_in_range<L>(sigma2, kappa);
    V* clipped = group.template take<V>(4 * n);  // the four fields of `Projected`, one after another
    clip<L>(n, e.values, sigma2, kappa, false, job.outputs > 1, {clipped, clipped + n, clipped + 2 * n, clipped + 3 * n});
    Matrix<Z> m = group.template matrix<Z>(n, n);
    if (job.outputs == 1) {
      e.rebuild(clipped, m);
    } else {
      e.vectors(m);
      e.spoil(m);
      if (job.outputs > 1) {
        group.template move<false>(job.out[1], m);
        group.store_vector(job.out[2], e.values);
      }
      for (int i = 3; i < job.outputs; ++i) group.store_vector(job.out[i], clipped + (i - 3) * n);
      m = multiply_out(m, clipped, e.reflectors.v);
    }
    e.spoil(m);
    group.template move<false>(job.out[0], m);
  }

  // The matrix with these eigenpairs, in `out`. This uses up `vectors`.
  static INLINE Matrix<Z> multiply_out(Matrix<Z> vectors, const V* values, Matrix<Z> out) {
    const Index n = out.rows;
    V floor = values[0];
    V top = floor;
    for (Index i = 1; i < n; ++i) {
      floor = L::min(floor, values[i]);
      top = L::max(top, values[i]);
    }
    for (Index i = 0; i < n; ++i) {
      V root = L::sqrt(values[i] - floor);
      for (Index k = 0; k < n; ++k) vectors[i][k] = vectors[i][k] * root;
    }
    hermitian_product<Right::conjugated>(vectors.transposed(), vectors.transposed(), out);
    for (Index i = 0; i < n; ++i) out[i][i].re = Eigh<Z>::with_floor(out[i][i].re, floor, top, n);
    return out;
  }

  // dS, diagonal, vectors, d, clipped, coupling -> dM, diag(U^H dS U). JAX's transpose of this map
  // is the same map on the conjugated vectors.
  static void tangent(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    Matrix<Z> u = group.template load<Z>(job.in[2]);
    Index n = a.rows;
    Matrix<Z> half = group.template matrix<Z>(n, n);
    V* diagonal = group.load_vector(job.in[1]);
    for (Index i = 0; i < n; ++i) {
      for (Index j = 0; j <= i; ++j) {
        Z mean = (a[i][j] + a[j][i].conj()) * L::all(0.5);
        a[i][j] = mean;
        a[j][i] = mean.conj();
      }
      if (job.operation == Operation::cotangent)
        for (Index j = 0; j < n; ++j) u[i][j] = u[i][j].conj();
    }
    product<Right::plain>(u, a, half);
    hermitian_product<Right::conjugated>(half, u, a);  // the transpose of U^H dS U
    const V* d = group.load_vector(job.in[3]);
    const V* clipped = group.load_vector(job.in[4]);
    differentiate_frobenius(a, d, clipped, group.load_vector(job.in[5]), diagonal);
    product<Right::plain>(u.transposed(), a, half);
    hermitian_product<Right::conjugated>(half, u.transposed(), a);
    group.template move<false>(job.out[0], a);
    group.store_vector(job.out[1], diagonal);
  }

  // products.py defines these. Long rows go a panel of columns at a time, which stays in the cache.
  static constexpr Index panel = 32;
  static Index width_from(Index column, Index columns) { return columns - column < 2 * panel ? columns - column : panel; }

  static void outer(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    Matrix<Z> out = group.template matrix<Z>(a.columns, a.columns);
    hermitian_product<Right::conjugated>(a.transposed(), a.transposed(), out);
    group.template move<false>(job.out[0], out);
  }

  static void inner(const Job& job, Group<L> group) {
    const bool gram = job.operation == Operation::gram;
    Matrix<Z> out = group.template matrix<Z>(job.out[0].rows, job.out[0].columns);
    for (Index column = 0, width; column < job.in[0].columns; column += width) {
      Group<L> own = group;
      width = width_from(column, job.in[0].columns);
      auto add = [=](Index i, Index j, Z z) { out[i][j] = column ? out[i][j] + z : z; };
      Matrix<Z> a = own.template load<Z>(job.in[0], out.rows, width, column);
      if (gram) multiply<Right::conjugated, Part::lower>(a, a, add);
      else multiply<Right::conjugated, Part::full>(a, own.template load<Z>(job.in[1], out.columns, width, column), add);
    }
    for (Index i = 0; gram && i < out.rows; ++i) {
      for (Index j = 0; j < i; ++j) out[j][i] = out[i][j].conj();
      out[i][i] = Z{out[i][i].re};
    }
    group.template move<false>(job.out[0], out);
  }

  static void combine(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    for (Index column = 0, width; column < job.out[0].columns; column += width) {
      Group<L> own = group;
      width = width_from(column, job.out[0].columns);
      Matrix<Z> out = own.template matrix<Z>(a.rows, width);
      product<Right::plain>(a, own.template load<Z>(job.in[1], a.columns, width, column).transposed(), out);
      own.template move<false>(job.out[0], out, nullptr, column);
    }
  }

  // a, b and perhaps gains -> the squared length of each row of inner(a, b) * gains
  static void power(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    Matrix<Z> b = group.template load<Z>(job.in[1]);
    const V* gains = job.in[2].data ? group.load_vector(job.in[2]) : nullptr;
    V* sums = group.template take<V>(a.rows);
    for (Index i = 0; i < a.rows; ++i) sums[i] = V{};
    multiply<Right::conjugated, Part::full>(a, b, [=](Index i, Index j, Z z) { sums[i] += (gains ? z * gains[j] : z).norm(); });
    group.store_vector(job.out[0], sums);
  }

  // a, b, gains -> combine(inner(a, b) * gains, b), where b has no more rows than columns
  static void filter(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    Matrix<Z> b = group.template load<Z>(job.in[1]);
    Matrix<Z> along = group.template matrix<Z>(a.rows, b.rows);
    const V* gains = group.load_vector(job.in[2]);
    multiply<Right::conjugated, Part::full>(a, b, [=](Index i, Index j, Z z) { along[i][j] = z * gains[j]; });
    product<Right::plain>(along, b.transposed(), a);
    group.template move<false>(job.out[0], a);
  }

  // trial, key and perhaps a square matrix -> complex Gaussians, combined with it
  static void normal(const Job& job, Group<L> group) {
    if constexpr (std::is_same_v<Z, Complex<Lanes<float>>>) {
      const V* trial = group.load_vector(job.in[0]);
      const V* key = group.load_vector(job.in[1]);
      Matrix<Z> x = group.template matrix<Z>(job.out[0].rows, job.out[0].columns);
      Random::fill((Random::Words)trial[0], (Random::Words)key[0], (Random::Words)key[1], x);
      if (!job.in[2].data) return group.template move<false>(job.out[0], x);
      Matrix<Z> out = group.template matrix<Z>(x.rows, x.columns);
      product<Right::plain>(x, group.template load<Z>(job.in[2]).transposed(), out);
      group.template move<false>(job.out[0], out);
    }
  }

  // x, (train, guard, rank) -> the order statistic of the first cells' training windows
  static void order_statistic(const Job& job, Group<L> group) {
    const Index length = job.in[0].columns;
    const Index wanted = job.out[0].columns;
    const T* settings = reinterpret_cast<const T*>(job.in[1].data);
    const Window window{Index(settings[0]), Index(settings[1]), Index(settings[2])};
    V* x = group.load_vector(job.in[0]);
    V* out = group.template take<V>(wanted);
    slide<L>(x, length, window, group.template take<V>(length), out, wanted);
    group.store_vector(job.out[0], out);
  }

  // x, weights -> how many of its rows are distinct and not zero, and how many columns are not zero
  static void support(const Job& job, Group<L> group) {
    constexpr T imaginary_weight = 0.618;  // FINGERPRINT_IMAGINARY_WEIGHT in selection.py
    Matrix<Z> x = group.template load<Z>(job.in[0]);
    const V* weights = group.load_vector(job.in[1]);
    const V one = L::all(1);
    V* marks = group.template take<V>(x.rows);
    V* live = group.template take<V>(x.columns);
    V counts[2] = {};
    for (Index j = 0; j < x.columns; ++j) live[j] = V{};
    for (Index i = 0; i < x.rows; ++i) {
      V mark{};
      for (Index j = 0; j < x.columns; ++j) {
        const V* parts = reinterpret_cast<const V*>(&x[i][j]);
        mark += weights[j] * (Z::parts == 2 ? parts[0] + imaginary_weight * parts[Z::parts - 1] : parts[0]);
        live[j] = x[i][j].largest_part() != V{} ? one : live[j];
      }
      auto fresh = (marks[i] = L::abs(mark)) > V{};
      for (Index earlier = 0; earlier < i; ++earlier) fresh &= marks[earlier] != marks[i];
      counts[0] += fresh ? one : V{};
    }
    for (Index j = 0; j < x.columns; ++j) counts[1] += live[j];
    group.store_vector(job.out[0], counts);
  }

  static void run(const Job& job, int64_t first, char* workspace) {
    Group<L> group{first, job.batch, workspace};
    switch (job.operation) {
      case Operation::nearest:
      case Operation::likeliest: return rule(job, group);
      case Operation::nearest_cotangent:
      case Operation::likeliest_cotangent: return clip_cotangent(job, group);
      case Operation::tangent:
      case Operation::cotangent: return tangent(job, group);
      case Operation::best_beam: return BeamSearch<Z>::run(job, group);
      case Operation::take_rows: return take_rows<Z>(job, group);
      case Operation::slide: return order_statistic(job, group);
      case Operation::support: return support(job, group);
      case Operation::normal: return normal(job, group);
      case Operation::outer: return outer(job, group);
      case Operation::combine: return combine(job, group);
      case Operation::power: return power(job, group);
      case Operation::filter: return filter(job, group);
      case Operation::floor: return NoiseFloor<L>::floor(job, group);
      case Operation::floor_cotangent: return NoiseFloor<L>::cotangent(job, group);
      case Operation::spectrum_cotangent: return SpectrumCotangent<Z>::run(job, group);
      case Operation::power_cotangent: return PowerCotangent<Z>::run(job, group);
      case Operation::window_outer: return WindowOuter<Z>::run(job, group);
      default: return inner(job, group);
    }
  }

  template <Index N>  // or 0 for any size
  static void decompose(const Job& job, int64_t first, char* workspace) {
    (job.operation == Operation::project ? project<N> : eigh<N>)(job, {first, job.batch, workspace});
  }

  // How many numbers an operation takes for its own matrices.
  static Index scratch(const Job& job) {
    if (decomposes(job)) return 2 * size(job) * padded(size(job));
    switch (job.operation) {
      case Operation::normal: return job.out[0].rows * padded(job.out[0].columns);
      case Operation::floor: return NoiseFloor<L>::scratch(job.in);
      case Operation::floor_cotangent: return NoiseFloor<L>::scratch(job.in + 1);
      case Operation::spectrum_cotangent: return SpectrumCotangent<Z>::scratch(job);
      case Operation::power_cotangent: return PowerCotangent<Z>::scratch(job);
      case Operation::window_outer: return WindowOuter<Z>::scratch(job);
      case Operation::best_beam: return BeamSearch<Z>::scratch(job);
      default: return 0;
    }
  }

  // Room for those, for a copy of each operand, and for the short vectors in between.
  static Plan plan(const Job& job, decltype(Plan::run) run) {
    if (job.operation == Operation::take_rows) return {L::width, sizeof(Z), run};  // copies nothing
    constexpr Index max_short_vectors = 14;
    Index items = scratch(job) + max_short_vectors * (job.in[0].rows + job.in[0].columns);
    for (const Operand& operand : job.in) items += operand.rows * padded(operand.columns);
    for (const Operand& operand : job.out) items += operand.rows * padded(operand.columns);
    return {L::width, items * sizeof(Z), run};
  }
};

template <template <class> class Number, class T>
Plan plan_for(const Job& job) {
  using All = Operations<Number<Lanes<T>>>;
  if (!decomposes(job)) return All::plan(job, All::run);
  // At this size the loops cost as much as their bodies, so it gets a copy with none.
  if constexpr (std::is_same_v<Number<Lanes<T>>, Complex<Lanes<float>>>)
    if (size(job) == 4) return All::plan(job, All::template decompose<4>);
  return All::plan(job, All::template decompose<0>);
}

}  // namespace

Plan PLAN(const Job& job) {
  if (job.is_complex) return job.is_double ? plan_for<Complex, double>(job) : plan_for<Complex, float>(job);
  return job.is_double ? plan_for<Real, double>(job) : plan_for<Real, float>(job);
}

}  // namespace jaxcov
