// Asks for memory ahead of its use. A block's atoms lie scattered, so the hardware cannot guess.
#pragma once

#include <cstdint>

namespace trajcast {

template <class T>
void prefetch(const T* values, int64_t count) {
  constexpr int kRead = 0, kIntoSecondLevel = 2, kLine = 64 / sizeof(T);
  for (int64_t n = 0; n < count; n += kLine) {
    __builtin_prefetch(values + n, kRead, kIntoSecondLevel);
  }
}

}  // namespace trajcast
