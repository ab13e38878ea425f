// Each operation on one group of lanes: load, compute, store.
// Compiled once per instruction set, with PLAN naming the entry point and VECTOR_BYTES its width.
#include "beam_search.h"
#include "clip_cotangent.h"
#include "cotangents.h"
#include "eigh.h"
#include "frobenius.h"
#include "held_out.h"
#include "network.h"
#include "noise_floor.h"
#include "products.h"
#include "random.h"
#include "selection.h"
#include "tyler.h"
#include "windowed.h"

namespace jaxcov {
namespace {

bool projects(const Job& job) {
  return job.operation == Operation::frobenius_projection || job.operation == Operation::frobenius_eigenpairs;
}
bool decomposes(const Job& job) {
  return job.operation == Operation::eigh || job.operation == Operation::principal || projects(job);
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
    const auto* order = e.order(group);
    e.vectors(vectors);
    e.store(group, order, vectors, job.out[0], job.out[1]);
  }

  // d, sigma2, kappa -> clipped d, and which are free
  static void balanced(const Job& job, Group<L> group) {
    const Index n = job.in[0].columns;
    const V* d = group.load_vector(job.in[0]);
    const V sigma2 = group.load_scalar(job.in[1]);
    const V kappa = group.load_scalar(job.in[2]);
    const bool likelihood = job.settings[0];
    const Clipped<L> clipped = clip_checked(group, n, d, sigma2, kappa, likelihood);
    group.store_vector(job.out[0], clipped.values);
    for (int lane = 0; lane < L::width; ++lane) {
      char* is_free = job.out[1].data + group.element(lane) * n;
      for (Index i = 0; i < n; ++i) is_free[i] = clipped.sides[i][lane] == 0;
    }
  }

  // S, sigma2, kappa -> M, and for `frobenius_eigenpairs` those of S
  template <Index N>
  static void project(const Job& job, Group<L> group) {
    const Index n = N ? N : size(job);
    const bool wants_eigenpairs = job.operation == Operation::frobenius_eigenpairs;
    V sigma2 = group.load_scalar(job.in[1]);
    V kappa = group.load_scalar(job.in[2]);
    Eigh<Z> e(group, group.template load<Z>(job.in[0], n, n), job.in[0], job.out[0]);
    const auto* order = wants_eigenpairs ? e.order(group) : nullptr;
    V* clipped = group.template take<V>(3 * n);
    clip<L>(n, e.values, sigma2, kappa, false, false, {clipped, clipped + n, nullptr, clipped + 2 * n});
    Matrix<Z> m = group.template matrix<Z>(n, n);
    if (wants_eigenpairs) {
      e.vectors(m);
      e.store(group, order, m, job.out[1], job.out[2]);
      m = multiply_out(m, clipped, e.reflectors.v);
    } else {
      e.rebuild(clipped, m);
    }
    e.failed |= ~bounds_in_range<L>(sigma2, kappa);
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
    for (Index i = 0; i < n; ++i) out[i][i].re = with_floor(out[i][i].re, floor, top, T(n), L::eps);
    return out;
  }

  // vectors, d, sigma2, kappa; the tangents of S and of the bounds -> dM. JAX's transpose of the
  // map from dS is the same map on the conjugated vectors.
  static void frobenius_change(const Job& job, Group<L> group) {
    const bool is_transposed = job.operation == Operation::frobenius_change_transpose;
    const Index n = job.in[0].rows;
    Matrix<Z> u = group.template load<Z>(job.in[0]);
    const V* d = group.load_vector(job.in[1]);
    const V sigma2 = group.load_scalar(job.in[2]);
    const V kappa = group.load_scalar(job.in[3]);
    Matrix<Z> a = group.template load<Z>(job.in[4]);
    Matrix<Z> half = group.template matrix<Z>(n, n);
    V* room = group.template take<V>(4 * n);
    const Projected<V> rule{room, room + n, room + 2 * n, room + 3 * n};
    clip<L>(n, d, sigma2, kappa, false, true, rule);

    V* diagonal = group.template take<V>(n);
    const V sigma2_tangent = is_transposed ? V{} : group.load_scalar(job.in[5]);
    const V kappa_tangent = is_transposed ? V{} : group.load_scalar(job.in[6]);
    const V half_or_nan = pick(bounds_in_range<L>(sigma2, kappa), L::all(0.5), L::all(L::nan));
    for (Index i = 0; i < n; ++i) {
      diagonal[i] = is_transposed ? V{} : rule.by_sigma2[i] * sigma2_tangent + rule.by_kappa[i] * kappa_tangent;
      for (Index j = 0; j <= i; ++j) {
        Z mean = (a[i][j] + a[j][i].conj()) * half_or_nan;
        a[i][j] = mean;
        a[j][i] = mean.conj();
      }
      if (is_transposed)
        for (Index j = 0; j < n; ++j) u[i][j] = u[i][j].conj();
    }
    product<Right::plain>(u, a, half);
    hermitian_product<Right::conjugated>(half, u, a);  // the transpose of U^H dS U
    differentiate_frobenius(a, d, rule.values, rule.coupling, diagonal);
    product<Right::plain>(u.transposed(), a, half);
    hermitian_product<Right::conjugated>(half, u.transposed(), a);
    group.template move<false>(job.out[0], a);
    if (!is_transposed) return;

    V by_sigma2{}, by_kappa{};
    for (Index i = 0; i < n; ++i) {
      by_sigma2 += rule.by_sigma2[i] * diagonal[i];
      by_kappa += rule.by_kappa[i] * diagonal[i];
    }
    group.store_vector(job.out[1], &by_sigma2);
    group.store_vector(job.out[2], &by_kappa);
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

  // a, b, gains -> the squared length of each row of inner(a, b) * gains
  static void power(const Job& job, Group<L> group) {
    Matrix<Z> a = group.template load<Z>(job.in[0]);
    Matrix<Z> b = group.template load<Z>(job.in[1]);
    const V* gains = group.load_vector(job.in[2]);
    V* sums = group.template take<V>(a.rows);
    for (Index i = 0; i < a.rows; ++i) sums[i] = V{};
    multiply<Right::conjugated, Part::full>(a, b, [=](Index i, Index j, Z z) { sums[i] += (z * gains[j]).norm(); });
    group.store_vector(job.out[0], sums);
  }

  // b, gains, a -> combine(inner(a, b) * gains, b). Its transpose has the conjugate directions.
  static void filtered(const Job& job, Group<L> group) {
    Matrix<Z> b = group.template load<Z>(job.in[0]);
    const V* gains = group.load_vector(job.in[1]);
    Matrix<Z> a = group.template load<Z>(job.in[2]);
    Matrix<Z> along = group.template matrix<Z>(a.rows, b.rows);
    if (job.operation == Operation::filtered_transpose)
      for (Index i = 0; i < b.rows; ++i)
        for (Index j = 0; j < b.columns; ++j) b[i][j] = b[i][j].conj();
    multiply<Right::conjugated, Part::full>(a, b, [=](Index i, Index j, Z z) { along[i][j] = z * gains[j]; });
    product<Right::plain>(along, b.transposed(), a);
    group.template move<false>(job.out[0], a);
  }

  // key, trial and perhaps a square matrix -> complex Gaussians, combined with it
  static void normal(const Job& job, Group<L> group) {
    if constexpr (std::is_same_v<Z, Complex<Lanes<float>>>) {
      const V* trial = group.load_vector(job.in[1]);
      const V* key = group.load_vector(job.in[0]);
      Matrix<Z> x = group.template matrix<Z>(job.out[0].rows, job.out[0].columns);
      Random::fill((Random::Words)trial[0], (Random::Words)key[0], (Random::Words)key[1], x);
      if (job.operation == Operation::normal) return group.template move<false>(job.out[0], x);
      Matrix<Z> out = group.template matrix<Z>(x.rows, x.columns);
      product<Right::plain>(x, group.template load<Z>(job.in[2]).transposed(), out);
      group.template move<false>(job.out[0], out);
    }
  }

  // x -> the order statistic of the first cells' training windows
  static void order_statistic(const Job& job, Group<L> group) {
    const Index length = job.in[0].columns;
    const Index wanted = job.out[0].columns;
    const double* settings = job.settings;
    const Window window{Index(settings[0]), Index(settings[1]), Index(settings[2]), settings[4] != 0};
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
    group.store_vector(job.out[1], counts + 1);
  }

  static void run(const Job& job, int64_t first, char* workspace) {
    Group<L> group{first, job.batch, workspace};
    switch (job.operation) {
      case Operation::eigh:
      case Operation::principal:
      case Operation::frobenius_projection:
      case Operation::frobenius_eigenpairs: return;  // `decompose` runs these
      case Operation::frobenius_change:
      case Operation::frobenius_change_transpose: return frobenius_change(job, group);
      case Operation::balanced: return balanced(job, group);
      case Operation::balanced_tangent_transpose: return clip_cotangent(job, group);
      case Operation::white_floor: return NoiseFloor<L>::floor(job, group);
      case Operation::white_floor_tangent_transpose: return NoiseFloor<L>::cotangent(job, group);
      case Operation::refined_floor: return HeldOut<L>::run(job, group);
      case Operation::spectrum_change_transpose: return SpectrumCotangent<Z>::run(job, group);
      case Operation::power_change_transpose: return PowerCotangent<Z>::run(job, group);
      case Operation::gram:
      case Operation::inner: return inner(job, group);
      case Operation::outer: return outer(job, group);
      case Operation::combine: return combine(job, group);
      case Operation::power: return power(job, group);
      case Operation::filtered:
      case Operation::filtered_transpose: return filtered(job, group);
      case Operation::window_outer: return WindowOuter<Z>::run(job, group);
      case Operation::own_quadratics: return OwnQuadratics<Z>::run(job, group);
      case Operation::network: return Network<L>::run(job, group);
      case Operation::support: return support(job, group);
      case Operation::order_statistic: return order_statistic(job, group);
      case Operation::best_beam: return BeamSearch<Z>::run(job, group);
      case Operation::normal:
      case Operation::coloured_normal: return normal(job, group);
    }
  }

  template <Index N>  // or 0 for any size
  static void decompose(const Job& job, int64_t first, char* workspace) {
    (projects(job) ? project<N> : eigh<N>)(job, {first, job.batch, workspace});
  }

  // How many numbers an operation takes for its own matrices.
  static Index scratch(const Job& job) {
    if (decomposes(job)) return 2 * size(job) * padded(size(job));
    switch (job.operation) {
      case Operation::coloured_normal: return job.out[0].rows * padded(job.out[0].columns);
      case Operation::filtered:
      case Operation::filtered_transpose: return job.in[2].rows * padded(job.in[0].rows);
      case Operation::white_floor:
      case Operation::white_floor_tangent_transpose: return NoiseFloor<L>::scratch(job.in);
      case Operation::spectrum_change_transpose: return SpectrumCotangent<Z>::scratch(job);
      case Operation::power_change_transpose: return PowerCotangent<Z>::scratch(job);
      case Operation::window_outer: return WindowOuter<Z>::scratch(job);
      case Operation::own_quadratics: return OwnQuadratics<Z>::scratch(job);
      case Operation::network: return Network<L>::scratch(job);
      case Operation::best_beam: return BeamSearch<Z>::scratch(job);
      default: return 0;
    }
  }

  // Room for those, for a copy of each operand, and for the short vectors in between.
  static Plan plan(const Job& job, decltype(Plan::run) run) {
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
