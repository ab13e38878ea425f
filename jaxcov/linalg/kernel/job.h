// What the XLA binding (binding.cc) and the per-instruction-set builds (operations.cc) share.
// Plain data only: inline code here could be linked in from a build that the CPU cannot run.
#pragma once
#include <cstddef>
#include <cstdint>

namespace jaxcov {

// The order matches OPERATIONS in simd.py.
enum class Operation : int32_t {
  eigh, nearest, likeliest, project, tangent, cotangent, gram, outer, inner, power, combine,
  best_beam, slide, support, filter, normal, principal,
  floor, floor_cotangent, spectrum_cotangent, power_cotangent, nearest_cotangent, likeliest_cotangent,
  window_outer, take_rows
};

struct Operand {
  char* data;
  int64_t rows, columns;  // of one batch element
  bool shared;            // one element stands for the whole batch
};

constexpr int max_operands = 8;  // of power_cotangent
constexpr int max_results = 7;  // of project

struct Job {
  Operation operation;
  bool is_double, is_complex;
  int64_t batch;
  int outputs;
  Operand in[max_operands], out[max_results];
};

struct Plan {
  int64_t lanes;
  size_t workspace;  // bytes for one thread, whatever the batch
  void (*run)(const Job&, int64_t first, char* workspace);  // elements first .. first + lanes
};

Plan plan_portable(const Job&);
Plan plan_avx2(const Job&);
Plan plan_avx512(const Job&);

}  // namespace jaxcov
