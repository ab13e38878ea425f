// Makes a Job of a call's buffers, or says why they do not suit the operation. No operation reads
// or writes past a buffer that has passed these checks.
#pragma once
#include <cmath>
#include <string>
#include <string_view>

#include "job.h"
#include "xla/ffi/api/ffi.h"

namespace jaxcov {
namespace {

namespace ffi = xla::ffi;

struct Listed {
  std::string_view name, signature;
  Operation operation;
  size_t settings;
};

constexpr Listed listed[] = {
#define OPERATION(name, signature, settings) {#name, signature, Operation::name, settings},
#include "operation_list.h"
#undef OPERATION
};

constexpr bool fits_a_job(const Listed& each) {
  size_t counts[2] = {}, side = 0;  // operands, and then results
  for (char letter : each.signature) {
    side += letter == '>';
    counts[side] += letter == '[';
  }
  return counts[0] <= max_operands && counts[1] <= max_results && each.settings <= max_settings;
}
#define OPERATION(name, signature, settings) \
  static_assert(fits_a_job({#name, signature, Operation::name, settings}), "raise the limits in job.h");
#include "operation_list.h"
#undef OPERATION

// Holds the buffers to a signature, one after another.
class SignatureCheck {
  Job& job;
  int64_t lengths[26] = {};  // by letter, and 0 until one is seen
  int precision = 0;  // in bytes, and 0 until it is seen
  int parts = 0;  // of the data's numbers: the same

  static bool agrees(int& known, int seen) { return known ? known == seen : (known = seen); }

  bool has_type(char wanted, ffi::DataType type) {
    if (wanted == 'i') return type == ffi::S32;
    if (wanted == 'u') return type == ffi::U32;
    if (wanted == 'b') return type == ffi::PRED;
    const bool is_complex = type == ffi::C64 || type == ffi::C128;
    if (!is_complex && type != ffi::F32 && type != ffi::F64) return false;
    if (!agrees(precision, type == ffi::F64 || type == ffi::C128 ? 8 : 4)) return false;
    job.is_double = precision == 8;
    if (wanted == 'r') return !is_complex;
    job.is_complex = is_complex;
    return agrees(parts, 1 + is_complex) && (is_complex || wanted == 'z');
  }

 public:
  explicit SignatureCheck(Job& job) : job(job) {}

  // `slot` is like "z[KN]". Fills in `operand` if the buffer matches.
  bool matches(std::string_view slot, const ffi::AnyBuffer& buffer, bool may_be_shared, Operand& operand) {
    const std::string_view axes = slot.substr(2, slot.size() - 3);
    const auto shape = buffer.dimensions();
    if (!has_type(slot[0], buffer.element_type()) || shape.size() != 1 + axes.size()) return false;
    if (shape[0] < 1 || (shape[0] != job.batch && !(may_be_shared && shape[0] == 1))) return false;
    for (size_t i = 0; i < axes.size(); ++i) {
      int64_t& length = lengths[axes[i] - 'A'];
      if (length == 0) length = shape[1 + i];
      if (length < 1 || length != shape[1 + i]) return false;
    }
    // A vector is one row, and a scalar one entry.
    const int64_t rows = axes.size() == 2 ? shape[1] : 1;
    const int64_t columns = axes.empty() ? 1 : shape[axes.size()];
    operand = {static_cast<char*>(buffer.untyped_data()), rows, columns, shape[0] == 1};
    return true;
  }
};

bool is_whole(double setting, int64_t least, int64_t most) {
  return setting >= least && setting <= most && setting == std::floor(setting);
}

bool are_indices(const Operand& table, int64_t count) {
  const auto* indices = reinterpret_cast<const int32_t*>(table.data);
  for (int64_t i = 0; i < table.rows * table.columns; ++i)
    if (indices[i] < 0 || indices[i] >= count) return false;
  return table.shared;
}

// What a signature cannot say.
bool is_consistent(const Job& job) {
  const Operand* in = job.in;
  const double* settings = job.settings;
  switch (job.operation) {
    case Operation::power_change_transpose: {  // the null space may have a value of its own
      const int64_t extra_values = in[2].columns - in[1].rows;
      return extra_values == 0 || extra_values == 1;
    }
    case Operation::window_outer: {
      const int64_t width = job.out[0].rows;
      if (width > in[0].columns || !is_whole(settings[0], 1, width)) return false;
      return width % int64_t(settings[0]) == 0 && in[0].columns % int64_t(settings[0]) == 0;
    }
    case Operation::network: {  // each matrix of weights ends in a row for the bias
      constexpr int64_t layers = 4, taps = 3, pools = 2;
      const int64_t width = in[1].columns;
      const bool has_layers = in[2].rows == layers * ((taps + pools) * width + 1);
      return has_layers && in[1].rows == in[0].columns + 1 && in[3].rows == width + 1 && in[4].rows == pools * width + 1;
    }
    case Operation::order_statistic: {
      const int64_t length = in[0].columns;
      if (!is_whole(settings[0], 1, length) || !is_whole(settings[1], 0, length)) return false;
      const int64_t train = settings[0], guard = settings[1], wanted = job.out[0].columns;
      return is_whole(settings[2], 0, 2 * train - 1) && 2 * (train + guard) < length && wanted <= length;
    }
    case Operation::best_beam: {
      constexpr int64_t rows_before_powers = 3;
      const int64_t directions = in[1].columns;
      const bool has_tables = in[3].shared && are_indices(in[4], directions) && are_indices(in[5], directions);
      return has_tables && in[4].columns == 2 && job.out[0].rows == rows_before_powers + in[5].columns;
    }
    case Operation::normal:
    case Operation::coloured_normal: return in[0].columns == 2 && !job.is_double;
    default: return true;
  }
}

// Returns what is wrong, or an empty string with `job` filled in.
std::string describe_job(std::string_view name, ffi::Span<const double> settings, ffi::RemainingArgs in,
                         ffi::RemainingRets out, Job& job) {
  const Listed* found = nullptr;
  for (const Listed& each : listed)
    if (each.name == name) found = &each;
  if (!found) return "jaxcov: the kernel has no operation " + std::string(name) + "; reinstall jaxcov";
  auto refusal = [=](const char* fault) {
    return "jaxcov: " + std::string(name) + " is " + std::string(found->signature) + ", and got " + fault;
  };

  job.operation = found->operation;
  if (settings.size() != found->settings) return refusal("the wrong number of settings");
  for (size_t i = 0; i < settings.size(); ++i) job.settings[i] = settings[i];
  if (out.size() == 0 || (*out.get<ffi::AnyBuffer>(0))->dimensions().size() == 0) return refusal("no batch");
  job.batch = (*out.get<ffi::AnyBuffer>(0))->dimensions()[0];

  SignatureCheck check(job);
  size_t operands = 0, results = 0;
  bool is_result = false;
  for (std::string_view rest = found->signature; !rest.empty();) {
    const std::string_view slot = rest.substr(0, rest.find(' '));
    rest.remove_prefix(std::min(slot.size() + 1, rest.size()));
    if (slot == "->") {
      is_result = true;
    } else if (is_result) {
      if (results == out.size()) return refusal("too few results");
      if (!check.matches(slot, **out.get<ffi::AnyBuffer>(results), false, job.out[results]))
        return refusal("a result of another shape or type");
      ++results;
    } else {
      if (operands == in.size()) return refusal("too few operands");
      if (!check.matches(slot, *in.get<ffi::AnyBuffer>(operands), true, job.in[operands]))
        return refusal("an operand of another shape or type");
      ++operands;
    }
  }
  if (operands < in.size() || results < out.size()) return refusal("too many buffers");
  return is_consistent(job) ? "" : refusal("settings or tables that do not suit its operands");
}

}  // namespace
}  // namespace jaxcov
