// The XLA FFI handler: picks the instruction set and spreads groups of lanes over XLA's threads.
#include <algorithm>
#include <atomic>
#include <memory>
#include <new>

#include "checked_job.h"
#if defined(__linux__)
#include <sys/mman.h>
#endif

#define EXPORT extern "C" __attribute__((visibility("default")))
namespace ffi = xla::ffi;

// The widest instruction set that this build and this CPU share: 0 portable, 1 AVX2, 2 AVX-512.
EXPORT int jaxcov_widest() {
#if defined(JAXCOV_X86)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
#else
  return 0;
#endif
}

namespace jaxcov {
namespace {

std::atomic<int> allowed{2};

Plan make_plan(const Job& job) {
#if defined(JAXCOV_X86)
  int level = std::min(allowed.load(), jaxcov_widest());
  if (level > 0) return level == 2 ? plan_avx512(job) : plan_avx2(job);
#endif
  return plan_portable(job);
}

// Workers claim runs of groups until none is left. Whoever finishes the last one settles the
// promise, so nobody waits, and a worker that wakes late touches no buffer.
struct Work {
  Job job;
  Plan plan;
  int64_t groups, run;
  std::atomic<int64_t> claimed{0}, finished{0};
  std::atomic<bool> out_of_memory{false};
  ffi::Promise promise;

  void help() {
    constexpr std::align_val_t alignment{64};
    char* workspace = nullptr;
    for (int64_t first; (first = claimed.fetch_add(run)) < groups;) {
      int64_t count = std::min(run, groups - first);
      if (!workspace) workspace = static_cast<char*>(operator new(plan.workspace, alignment, std::nothrow));
      if (!workspace) out_of_memory = true;
      else for (int64_t g = first; g < first + count; ++g) plan.run(job, g * plan.lanes, workspace);
      if (finished.fetch_add(count) + count < groups) continue;
      if (!out_of_memory) promise.SetAvailable();
      else promise.SetError(ffi::Error::Internal("jaxcov: no memory for the kernel; use backend=\"xla\""));
    }
    operator delete(workspace, alignment);
  }
};

// Faulting a fresh output in 4 KiB at a time costs as much as projecting small matrices into it.
void ask_for_huge_pages(const ffi::AnyBuffer& buffer) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t huge = 2 << 20;
  uintptr_t start = reinterpret_cast<uintptr_t>(buffer.untyped_data());
  uintptr_t begin = (start + huge - 1) & -huge;
  uintptr_t end = (start + buffer.size_bytes()) & -huge;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

ffi::Future handle(ffi::ThreadPool pool, std::string_view operation, ffi::Span<const double> settings,
                   ffi::RemainingArgs in, ffi::RemainingRets out) {
  auto work = std::make_shared<Work>();
  ffi::Future future(work->promise);
  Job& job = work->job = {};
  if (const std::string fault = describe_job(operation, settings, in, out, job); !fault.empty()) {
    work->promise.SetError(ffi::Error::InvalidArgument(fault));
    return future;
  }
  for (size_t i = 0; i < out.size(); ++i) ask_for_huge_pages(**out.get<ffi::AnyBuffer>(i));

  work->plan = make_plan(job);
  work->groups = (job.batch + work->plan.lanes - 1) / work->plan.lanes;
  // A run is some tens of microseconds of work: worth waking a thread for, short enough to balance.
  constexpr size_t bytes_in_a_run = 256 << 10;
  work->run = std::max<int64_t>(1, bytes_in_a_run / work->plan.workspace);
  int64_t workers = std::min<int64_t>(pool.num_threads(), work->groups / work->run);
  // In a large batch runs are longer, as a group fetches the next one's memory into its own core.
  constexpr int64_t runs_for_each_worker = 16;
  if (workers > 0) work->run = std::max(work->run, work->groups / (runs_for_each_worker * workers));
  for (int64_t i = 1; i < workers; ++i) pool.Schedule([work] { work->help(); });
  work->help();
  return future;
}

}  // namespace
}  // namespace jaxcov

EXPORT void jaxcov_allow(int level) { jaxcov::allowed = level; }

EXPORT XLA_FFI_Error* jaxcov_kernel(XLA_FFI_CallFrame*);
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxcov_kernel, jaxcov::handle,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<std::string_view>("operation")
        .Attr<ffi::Span<const double>>("settings").RemainingArgs().RemainingRets());
