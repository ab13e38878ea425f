// What the XLA binding (binding.cc) and the per-instruction-set builds (operations.cc) share.
// Plain data only: inline code here could be linked in from a build that the CPU cannot run.
#pragma once
#include <cstddef>
#include <cstdint>

namespace jaxcov {

enum class Operation : int32_t {
#define OPERATION(name, signature, settings) name,
#include "operation_list.h"
#undef OPERATION
};

struct Operand {
  char* data;
  int64_t rows, columns;  // of one batch element
  bool shared;            // one element stands for the whole batch
};

// The most that any operation in the list has.
constexpr int max_operands = 7;
constexpr int max_results = 3;
constexpr int max_settings = 5;

struct Job {
  Operation operation;
  bool is_double, is_complex;
  int64_t batch;
  Operand in[max_operands], out[max_results];
  double settings[max_settings];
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
