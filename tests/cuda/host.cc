// One of the CUDA kernels, unchanged, on a CPU. A warp is 32 fibres, which take turns and meet at
// each shuffle, vote and barrier. Compile with KERNEL naming it, and SOURCE its file.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace host {

constexpr unsigned lane_count = 32;
constexpr size_t stack_bytes = 1 << 16;

struct Warp {
  jmp_buf scheduler, fibres[lane_count];
  // What each lane brought to a meeting. Two sets take turns, as one lane may leave before another.
  unsigned posts[2][lane_count];
  unsigned meetings[lane_count];
  unsigned finished;
  void** buffers;
};

thread_local Warp* warp;

}  // namespace host

static thread_local struct { unsigned x; } threadIdx, blockIdx;

namespace host {

// Not inlined, so that no variable of the kernel's lives in the function that calls setjmp.
__attribute__((noinline)) void yield() {
  if (!_setjmp(warp->fibres[threadIdx.x])) _longjmp(warp->scheduler, 1);
}

const unsigned* meet(unsigned post) {
  unsigned* posts = warp->posts[warp->meetings[threadIdx.x]++ % 2];
  posts[threadIdx.x] = post;
  yield();
  return posts;
}

template <class To, class From>
To same_bits(From from) {
  To to;
  __builtin_memcpy(&to, &from, sizeof to);
  return to;
}

}  // namespace host

// What CUDA provides.
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static thread_local
static int min(int a, int b) { return a < b ? a : b; }
static int max(int a, int b) { return a > b ? a : b; }
static int __ffs(unsigned bits) { return __builtin_ffs(bits); }
static int __popc(unsigned bits) { return __builtin_popcount(bits); }
static float __int_as_float(int bits) { return host::same_bits<float>(bits); }
static int __float_as_int(float number) { return host::same_bits<int>(number); }
static void __syncwarp() { host::meet(0); }

template <class T>
T __shfl_sync(unsigned, T own, unsigned lane, unsigned width) {
  const unsigned* posts = host::meet(host::same_bits<unsigned>(own));
  return host::same_bits<T>(posts[threadIdx.x / width * width + lane % width]);
}
template <class T>
T __shfl_xor_sync(unsigned mask, T own, unsigned distance) {
  return __shfl_sync(mask, own, threadIdx.x ^ distance, host::lane_count);
}
static unsigned __reduce_or_sync(unsigned, unsigned own) {
  const unsigned* posts = host::meet(own);
  for (unsigned lane = 0; lane < host::lane_count; ++lane) own |= posts[lane];
  return own;
}
static bool __any_sync(unsigned mask, bool own) { return __reduce_or_sync(mask, own); }

#include SOURCE

namespace host {

template <class... Pointers>
void call(void (*kernel)(Pointers...), void** buffers) {
  struct Call {  // braces fix the order in which the buffers are taken
    Call(void (*kernel)(Pointers...), Pointers... pointers) { kernel(pointers...); }
  };
  Call{kernel, static_cast<Pointers>(*buffers++)...};
}

void run_fibre() {
  for (;;) {
    yield();
    call(KERNEL, warp->buffers);
    ++warp->finished;
  }
}

__attribute__((noinline)) void start_fibre(char* stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = stack;
  context.uc_stack.ss_size = stack_bytes;
  makecontext(&context, run_fibre, 0);
  if (!_setjmp(warp->scheduler)) setcontext(&context);
}

__attribute__((noinline)) void resume_fibre() {
  if (!_setjmp(warp->scheduler)) _longjmp(warp->fibres[threadIdx.x], 1);
}

}  // namespace host

// Returns false if part of a warp missed a meeting.
extern "C" bool launch(int grid, void** buffers) {
  using namespace host;
  Warp own{};
  own.buffers = buffers;
  warp = &own;
  char* stacks = static_cast<char*>(malloc(lane_count * stack_bytes));
#if defined(__SSE2__)
  constexpr unsigned flush_subnormal_numbers = 0x8040;  // as the GPU's code does
  const unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | flush_subnormal_numbers);
#endif
  for (threadIdx.x = 0; threadIdx.x < lane_count; ++threadIdx.x) start_fibre(stacks + threadIdx.x * stack_bytes);

  bool is_whole = true;
  for (blockIdx.x = 0; is_whole && blockIdx.x < unsigned(grid); ++blockIdx.x) {
    for (own.finished = 0; own.finished == 0;)
      for (threadIdx.x = 0; threadIdx.x < lane_count; ++threadIdx.x) resume_fibre();
    is_whole = own.finished == lane_count;
  }
#if defined(__SSE2__)
  _mm_setcsr(mode);
#endif
  free(stacks);
  return is_whole;
}
