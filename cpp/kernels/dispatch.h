// Chooses the SIMD kernels at run time.
#pragma once

#include <type_traits>

#include "simd.h"

namespace trajcast {

// The widest set that this CPU runs, or the one that the variable TRAJCAST_KERNEL names.
// Throws std::invalid_argument if the CPU cannot run that one.
const KernelSet& chosen_kernels();

template <class T>
const Kernels<T>& kernels_for() {
  if constexpr (std::is_same_v<T, float>) {
    return chosen_kernels().single;
  } else {
    return chosen_kernels().twice;
  }
}

}  // namespace trajcast
