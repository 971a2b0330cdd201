// Compiled once for each instruction set, which TRAJCAST_KERNEL_SET names.
#include "simd_dense.h"
#include "simd_products.h"

namespace trajcast {
namespace {

template <class T>
constexpr Kernels<T> collect() {
  Kernels<T> kernels{{}, geometry<T>, multiply<T>, activate<T>, scale<T>, dot<T>, damp<T>};
#define TRAJCAST_ADD_PATH(l1, l2, l3)                                                       \
  {                                                                                         \
    using P = Product<T, l1, l2, l3>;                                                       \
    kernels.paths[l1][l2][l3] = {P::gather, P::gather_backward, P::pair, P::pair_backward}; \
  }
  TRAJCAST_PATHS(TRAJCAST_ADD_PATH)
  return kernels;
}

}  // namespace

const KernelSet& TRAJCAST_KERNEL_SET() {
  static constexpr KernelSet set{TRAJCAST_KERNEL_NAME, collect<float>(), collect<double>()};
  return set;
}

}  // namespace trajcast
