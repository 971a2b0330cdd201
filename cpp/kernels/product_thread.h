// The work of one GPU thread in the fused product: one receiver, one path, one channel.
// It also compiles for the CPU, where the tests run it thread by thread.
#pragma once

#include <cmath>
#include <cstdint>

#include "arithmetic.h"

namespace trajcast {

// One path. It travels by value, so a launch needs no index on the device.
template <class T>
struct ProductWork {
  int l1, l2, l3;
  int64_t atoms;
  int channels, intervals;
  T range;
  const int64_t* offsets;  // [atoms + 1]
  const int* senders;      // [edges]
  const int* classes;      // [edges], which of the table's functions an edge uses
  const T* vectors;        // [edges, 3]
  const T* table;          // [classes, intervals + 3, channels]
  const T* x;              // the path's input irrep in the first row
  int64_t x_stride, out_stride;
  T* out;  // the path's output irrep in the first row; null in the backward pass
  const T* gradient;
  T *x_gradient, *table_gradient;
};

template <class T>
TRAJCAST_INLINE void add_shared(T* target, T value) {
#ifdef __CUDA_ARCH__
  atomicAdd(target, value);
#else
  *target += value;
#endif
}

template <int L1, int L2, int L3, class T>
TRAJCAST_INLINE void run_product_thread(const ProductWork<T>& work, int64_t thread) {
  using P = Path<L1, L2, L3>;
  const int channels = work.channels, channel = int(thread % channels);
  const int64_t atom = thread / channels, own = atom * work.out_stride + channel;
  T irrep[P::kOut];
  TRAJCAST_UNROLL
  for (int k = 0; k < P::kOut; ++k) irrep[k] = work.out ? 0 : work.gradient[own + k * channels];

  for (int64_t edge = work.offsets[atom]; edge < work.offsets[atom + 1]; ++edge) {
    const T* v = work.vectors + 3 * edge;
    const T length = std::sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2]);
    constexpr T shortest = kShortestLength<T>;
    const T inverse = 1 / (length > shortest ? length : shortest);
    T y[(L2 + 1) * (L2 + 1)], entries[P::kEntries] = {}, weights[kSplineTerms];
    harmonics<L2>(v[0] * inverse, v[1] * inverse, v[2] * inverse, y);
    P::template matrix<T>(y + L2 * L2, entries);
    const int first = spline(length * (work.intervals / work.range), work.intervals, weights);
    const int64_t knot =
        (int64_t(work.classes[edge]) * (work.intervals + 3) + first) * channels + channel;
    T weight = 0;
    TRAJCAST_UNROLL
    for (int n = 0; n < kSplineTerms; ++n) weight += weights[n] * work.table[knot + n * channels];

    const int64_t sender = work.senders[edge] * work.x_stride + channel;
    const auto x = [&](int i) { return work.x[sender + i * channels]; };
    if (work.out) {
      P::template forward<1>(entries, weight, x, irrep);
      continue;
    }
    const T weight_gradient = P::template backward<1>(
        entries, weight, x, irrep,
        [&](int i, T part) { add_shared(work.x_gradient + sender + i * channels, part); });
    TRAJCAST_UNROLL
    for (int n = 0; n < kSplineTerms; ++n) {
      add_shared(work.table_gradient + knot + n * channels, weights[n] * weight_gradient);
    }
  }
  if (!work.out) return;
  TRAJCAST_UNROLL
  for (int k = 0; k < P::kOut; ++k) work.out[own + k * channels] = irrep[k];
}

// Run atoms * channels threads. The CUDA version returns an error's text, or null.
template <class T>
void run_product_on_cpu(const ProductWork<T>& work);
template <class T>
const char* launch_product(const ProductWork<T>& work, void* stream);

}  // namespace trajcast
