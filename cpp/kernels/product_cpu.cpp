#include "product_thread.h"

namespace trajcast {

template <class T>
void run_product_on_cpu(const ProductWork<T>& work) {
#define TRAJCAST_RUN(a, b, c)                                                 \
  if (work.l1 == a && work.l2 == b && work.l3 == c) {                         \
    for (int64_t thread = 0; thread < work.atoms * work.channels; ++thread) { \
      run_product_thread<a, b, c>(work, thread);                              \
    }                                                                         \
  }
  TRAJCAST_PATHS(TRAJCAST_RUN)
}

template void run_product_on_cpu(const ProductWork<float>&);
template void run_product_on_cpu(const ProductWork<double>&);

}  // namespace trajcast
