// SIMD kernels of the work on each atom: small matrix products, activations and gates.
#pragma once

#include <type_traits>

#include "pack.h"

namespace trajcast {
namespace {

// Works through the rows in tiles of Height, then hands the rest to shorter tiles.
template <int Height, class V, class T>
void multiply_rows(int rows, int depth, int64_t channels, Matrix<T> a, const T* b, T* out) {
  for (; rows >= Height; rows -= Height) {
    V sums[Height];
    load_irrep<Height>(out, channels, sums);
    const T* column = a.data;
    for (int k = 0; k < depth; ++k, column += a.column_stride) {
      const V weights = V::load(b + k * channels);
      TRAJCAST_UNROLL
      for (int row = 0; row < Height; ++row) {
        sums[row] = sums[row] + weights * column[row * a.row_stride];
      }
    }
    store_irrep<Height>(sums, channels, out);
    a.data += Height * a.row_stride;
    out += Height * channels;
  }
  if constexpr (Height > 1) {
    if (rows) multiply_rows<(Height > 4 ? 4 : Height - 1), V>(rows, depth, channels, a, b, out);
  }
}

// A BLAS call costs more than it computes at these sizes.
template <class T>
void multiply(int rows, int depth, int channels, Matrix<T> a, const T* b, T* out) {
  for_packs<T, 4>(channels, [&]<class V>(V, int first) {
    constexpr int fit = kRegisters * 3 / 4 / V::kCount;
    multiply_rows<(fit < 8 ? fit : 8), V>(rows, depth, channels, a, b + first, out + first);
  });
}

// exp(x) = 2^n exp(r), in a form that the compiler vectorises. NaN stays NaN.
template <class T>
TRAJCAST_INLINE T exponential(T x) {
  constexpr bool single = sizeof(T) == 4;
  using Bits = std::conditional_t<single, uint32_t, uint64_t>;
  constexpr int mantissa = single ? 23 : 52;
  constexpr T rounder = T(1.5) * T(Bits(1) << mantissa) + (single ? 127 : 1023);
  x = x < -80 ? T(-80) : x;
  x = x > 80 ? T(80) : x;
  const T shifted = x * T(1.44269504088896340736) + rounder, n = shifted - rounder;
  const T r = x - n * T(0.693359375) + n * T(2.12194440054690582768e-4);
  T series = 1;
  TRAJCAST_UNROLL
  for (int order = single ? 7 : 13; order > 0; --order) series = 1 + series * (r * (T(1) / order));
  return series * __builtin_bit_cast(T, __builtin_bit_cast(Bits, shifted) << mantissa);
}

template <class T, Activation Kind, bool WithSlopes>
void activate_as(T scale, int count, const T* __restrict x, T* __restrict values,
                 T* __restrict slopes) {
  constexpr bool tanh = Kind == Activation::tanh, silu = Kind == Activation::silu;
  for (int i = 0; i < count; ++i) {
    const T s = 1 / (1 + exponential(tanh ? -2 * x[i] : -x[i])), slope = s * (1 - s);
    values[i] = scale * (tanh ? 2 * s - 1 : silu ? x[i] * s : s);
    if (WithSlopes) slopes[i] = scale * (tanh ? 4 * slope : silu ? s + x[i] * slope : slope);
  }
}

template <class T, Activation Kind>
constexpr auto activation_kernel(bool with_slopes) {
  return with_slopes ? activate_as<T, Kind, true> : activate_as<T, Kind, false>;
}

template <class T>
void activate(Activation kind, T scale, int count, const T* x, T* values, T* slopes) {
  const auto kernel = kind == Activation::silu ? activation_kernel<T, Activation::silu>(slopes)
                      : kind == Activation::tanh
                          ? activation_kernel<T, Activation::tanh>(slopes)
                          : activation_kernel<T, Activation::sigmoid>(slopes);
  kernel(scale, count, x, values, slopes);
}

template <class T>
void scale(int atoms, int components, int channels, const T* factors, const T* x, T* out) {
  using V = Pack<T, 1>;
  for (int atom = 0; atom < atoms; ++atom, factors += channels) {
    for (int k = 0; k < components; ++k, x += channels, out += channels) {
      for (int c = 0; c < channels; c += V::kWidth) {
        (V::load(factors + c) * V::load(x + c)).add_to(out + c);
      }
    }
  }
}

template <class T>
void dot(int atoms, int components, int channels, const T* x, const T* y, T* out) {
  using V = Pack<T, 1>;
  for (int atom = 0; atom < atoms; ++atom) {
    for (int c = 0; c < channels; c += V::kWidth) {
      V sum{};
      for (int k = 0; k < components; ++k) {
        const int at = (atom * components + k) * channels + c;
        sum = sum + V::load(x + at) * V::load(y + at);
      }
      sum.store(out + atom * channels + c);
    }
  }
}

template <class T>
void damp(int count, T weight, T* values) {
  for (int i = 0; i < count; ++i) values[i] = 1 / T(__builtin_sqrt(1 + weight * values[i]));
}

}  // namespace
}  // namespace trajcast
