// Runs the portable kernel with no Python, as under an emulator. tests/platforms.py describes it.
// Arguments: is_project is_double is_complex batch N. Reads the matrices; writes each result.
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "job.h"

int main(int, char** argv) {
  const bool project = atoi(argv[1]);
  jaxcov::Job job{project ? jaxcov::Operation::frobenius_projection : jaxcov::Operation::eigh,
                  bool(atoi(argv[2])), bool(atoi(argv[3])), atoi(argv[4])};
  const int64_t n = atoi(argv[5]), real = job.is_double ? 8 : 4;
  std::vector<char> in(job.batch * n * n * real * (1 + job.is_complex)), out(in), values(job.batch * n * real);
  if (fread(in.data(), 1, in.size(), stdin) != in.size()) return 1;
  float single[] = {1, 100};  // sigma2 and kappa
  double wide[] = {1, 100};
  char* bounds = job.is_double ? (char*)wide : (char*)single;
  job.in[0] = {in.data(), n, n, false};
  job.out[!project] = {out.data(), n, n, false};
  if (project) job.in[1] = {bounds, 1, 1, true}, job.in[2] = {bounds + real, 1, 1, true};
  else job.out[0] = {values.data(), 1, n, false};
  const jaxcov::Plan plan = jaxcov::plan_portable(job);
  char* workspace = static_cast<char*>(aligned_alloc(64, (plan.workspace + 63) / 64 * 64));
  for (int64_t first = 0; first < job.batch; first += plan.lanes) plan.run(job, first, workspace);
  fwrite(out.data(), 1, out.size(), stdout);
  fwrite(values.data(), 1, values.size(), stdout);
}
