// Stands in on a CPU for XLA's PTX target. Its `kernel_data` is the path of a build of host.cc.
#include <dlfcn.h>

#include <string>
#include <vector>

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

static ffi::Error run(ffi::Dictionary attributes, ffi::RemainingArgs operands, ffi::RemainingRets results) {
  const std::string path(*attributes.get<std::string_view>("kernel_data"));
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_NODELETE);
  if (!library) return ffi::Error::Internal(dlerror());
  auto launch = reinterpret_cast<bool (*)(int, void**)>(dlsym(library, "launch"));

  std::vector<void*> buffers;
  for (size_t i = 0; i < operands.size(); ++i) buffers.push_back(operands.get<ffi::AnyBuffer>(i)->untyped_data());
  for (size_t i = 0; i < results.size(); ++i) buffers.push_back((*results.get<ffi::AnyBuffer>(i))->untyped_data());
  const bool is_whole = launch(*attributes.get<int32_t>("grid_x"), buffers.data());
  return is_whole ? ffi::Error::Success() : ffi::Error::Internal("part of a warp missed a meeting");
}

XLA_FFI_DEFINE_HANDLER_SYMBOL(launcher, run, ffi::Ffi::Bind().Attrs().RemainingArgs().RemainingRets());
