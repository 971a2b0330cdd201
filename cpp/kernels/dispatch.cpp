#include "dispatch.h"

#include <cstdlib>
#include <stdexcept>
#include <string>
#include <vector>

namespace trajcast {
namespace {

std::vector<const KernelSet*> runnable_kernels() {
  std::vector<const KernelSet*> sets;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl")) {
    sets.push_back(&avx512_kernels());
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.push_back(&avx2_kernels());
  }
#endif
  sets.push_back(&generic_kernels());
  return sets;
}

}  // namespace

const KernelSet& chosen_kernels() {
  static const auto sets = runnable_kernels();
  const char* wanted = std::getenv("TRAJCAST_KERNEL");
  if (!wanted || !*wanted) return *sets.front();
  std::string names;
  for (const KernelSet* set : sets) {
    if (std::string(wanted) == set->name) return *set;
    names += (names.empty() ? "" : ", ") + std::string(set->name);
  }
  throw std::invalid_argument("TRAJCAST_KERNEL is '" + std::string(wanted) +
                              "', but this CPU runs " + names + "; name one of those or unset it");
}

}  // namespace trajcast
