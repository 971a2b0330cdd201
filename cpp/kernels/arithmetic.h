// The arithmetic of the fused product, shared by the SIMD and the CUDA kernels.
// T is float or double. V is T on a GPU and a pack of channels on a CPU.
#pragma once

#include "clebsch_gordan.h"

#ifdef __CUDACC__
#define TRAJCAST_INLINE __host__ __device__ __forceinline__
#define TRAJCAST_UNROLL _Pragma("unroll")
#else
// Forced, so that no copy built for one instruction set can be linked into another's kernels.
#define TRAJCAST_INLINE inline __attribute__((always_inline))
#define TRAJCAST_UNROLL _Pragma("GCC unroll 64")
#endif

// Calls X(l1, l2, l3) for each path up to kMaxDegree.
// clang-format off
#define TRAJCAST_PATHS(X) \
  X(0,0,0) X(0,1,1) X(0,2,2) X(0,3,3) \
  X(1,0,1) X(1,1,0) X(1,1,1) X(1,1,2) X(1,2,1) X(1,2,2) X(1,2,3) X(1,3,2) X(1,3,3) \
  X(2,0,2) X(2,1,1) X(2,1,2) X(2,1,3) X(2,2,0) X(2,2,1) X(2,2,2) X(2,2,3) \
  X(2,3,1) X(2,3,2) X(2,3,3) \
  X(3,0,3) X(3,1,2) X(3,1,3) X(3,2,1) X(3,2,2) X(3,2,3) X(3,3,0) X(3,3,1) X(3,3,2) X(3,3,3)
// clang-format on

namespace trajcast {

inline constexpr int kHarmonics = (kMaxDegree + 1) * (kMaxDegree + 1);
inline constexpr int kSplineTerms = 4;
// Shorter vectors count as having no direction, as in e3nn.
template <class T>
inline constexpr T kShortestLength = T(1e-12);

template <int L1, int L2, int L3>
struct Path {
  static constexpr int kIn = dimension(L1), kOther = dimension(L2), kOut = dimension(L3);
  static constexpr int kTerms = kCoupling<L1, L2, L3>.term_count;
  static constexpr int kEntries = kCoupling<L1, L2, L3>.entry_count;

  // The matrix that maps x to its product with y. It serves every channel of an edge.
  template <class T, class V>
  static TRAJCAST_INLINE void matrix(const V* y, V* entries) {
    static constexpr CouplingTable table = kCoupling<L1, L2, L3>;
    TRAJCAST_UNROLL
    for (int n = 0; n < kTerms; ++n) {
      const auto term = table.terms[n];
      const V part = y[term.j] * T(term.value);
      const bool first = n == 0 || table.terms[n > 0 ? n - 1 : 0].entry != term.entry;
      entries[term.entry] = first ? part : entries[term.entry] + part;
    }
  }

  // sums += weight * matrix * x, where x(i) loads a component.
  template <int Stride, class T, class V, class Load>
  static TRAJCAST_INLINE void forward(const T* entries, V weight, Load x, V* sums) {
    static constexpr CouplingTable table = kCoupling<L1, L2, L3>;
    V weighted{};
    TRAJCAST_UNROLL
    for (int n = 0; n < kEntries; ++n) {
      const auto entry = table.entries[n];
      if (n == 0 || table.entries[n > 0 ? n - 1 : 0].i != entry.i) weighted = weight * x(entry.i);
      sums[entry.k] = sums[entry.k] + (L2 == 0 ? weighted : weighted * entries[n * Stride]);
    }
  }

  // Hands each component's gradient to add(i, gradient), and returns the weight's.
  template <int Stride, class T, class V, class Load, class Add>
  static TRAJCAST_INLINE V backward(const T* entries, V weight, Load x, const V* gradient,
                                    Add add) {
    static constexpr CouplingTable table = kCoupling<L1, L2, L3>;
    V pulled{}, weight_gradient{};
    TRAJCAST_UNROLL
    for (int n = 0; n < kEntries; ++n) {
      const auto entry = table.entries[n];
      const V part = L2 == 0 ? gradient[entry.k] : gradient[entry.k] * entries[n * Stride];
      const bool first = n == 0 || table.entries[n > 0 ? n - 1 : 0].i != entry.i;
      pulled = first ? part : pulled + part;
      if (n + 1 < kEntries && table.entries[n + 1].i == entry.i) continue;
      weight_gradient = weight_gradient + pulled * x(entry.i);
      add(entry.i, pulled * weight);
    }
    return weight_gradient;
  }

  // out += the product of x and y.
  template <class T, class V>
  static TRAJCAST_INLINE void pair(const V* x, const V* y, V* out) {
    static constexpr CouplingTable table = kCoupling<L1, L2, L3>;
    TRAJCAST_UNROLL
    for (int n = 0; n < kTerms; ++n) {
      const auto term = table.terms[n];
      out[term.k] = out[term.k] + x[term.i] * y[term.j] * T(term.value);
    }
  }

  template <class T, class V>
  static TRAJCAST_INLINE void pair_backward(const V* x, const V* y, const V* gradient,
                                            V* x_gradient, V* y_gradient) {
    static constexpr CouplingTable table = kCoupling<L1, L2, L3>;
    TRAJCAST_UNROLL
    for (int n = 0; n < kTerms; ++n) {
      const auto term = table.terms[n];
      const V scaled = gradient[term.k] * T(term.value);
      x_gradient[term.i] = x_gradient[term.i] + scaled * y[term.j];
      y_gradient[term.j] = y_gradient[term.j] + scaled * x[term.i];
    }
  }
};

// Component-normalised harmonics of a unit vector; degree l starts at l * l.
// The zero vector gives zeros above degree 0.
template <int Degree, class T>
TRAJCAST_INLINE void harmonics(T x, T y, T z, T* out) {
  if constexpr (Degree == 0) {
    out[0] = 1;
  } else if constexpr (Degree == 1) {
    constexpr T root3 = T(1.73205080756887729353);
    out[0] = 1, out[1] = root3 * x, out[2] = root3 * y, out[3] = root3 * z;
  } else {
    harmonics<Degree - 1>(x, y, z, out);
    T product[2 * Degree + 1] = {};
    Path<Degree - 1, 1, Degree>::template pair<T>(out + (Degree - 1) * (Degree - 1), out + 1,
                                                  product);
    constexpr T scale = T(Degree == 2 ? 0.91287092917527685576 : 0.88191710368819686350);
    TRAJCAST_UNROLL
    for (int k = 0; k <= 2 * Degree; ++k) out[Degree * Degree + k] = scale * product[k];
  }
}

// Uniform cubic B-spline. `position` counts intervals, and is held at the table's end (NaN too).
// Returns the first of the four control points that `weights` belong to.
template <class T>
TRAJCAST_INLINE int spline(T position, int intervals, T* weights) {
  const T held = position < T(intervals) ? position : T(intervals);
  const int first = int(held) < intervals ? int(held) : intervals - 1;
  const T t = held - T(first), s = 1 - t, sixth = T(1) / 6;
  weights[0] = sixth * s * s * s;
  weights[1] = sixth * (4 + t * t * (3 * t - 6));
  weights[2] = sixth * (4 + s * s * (3 * s - 6));
  weights[3] = sixth * t * t * t;
  return first;
}

}  // namespace trajcast
