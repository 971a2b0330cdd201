// The edges of one block of atoms in the kernels' tiled form, in memory that is reused.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <vector>

#include "simd.h"

namespace trajcast {

// Grows and never shrinks. Aligned to a cache line, as split loads halve the kernels' speed.
template <class T>
class Scratch {
 public:
  T* reserve(size_t count) {
    constexpr size_t line = 64;
    if (storage_.size() < count + line) storage_.resize(count + count / 4 + line);
    return storage_.data() + -reinterpret_cast<uintptr_t>(storage_.data()) % line / sizeof(T);
  }

 private:
  std::vector<T> storage_;
};

inline int checked_index(int index, int64_t count) {
  if (index < 0 || index >= count) throw std::out_of_range("an atom or element index is invalid");
  return index;
}

template <class T>
class EdgeList {
 public:
  void begin(int64_t most_edges, int intervals) {
    const size_t tiles = most_edges / kTile + 1;
    geometry_ = tiles_.reserve(tiles * kTile * (kGeometryRows + kMaxEntries));
    matrices_ = geometry_ + tiles * kTile * kGeometryRows;
    senders_ = indices_.reserve(2 * tiles * kTile);
    knots_ = senders_ + tiles * kTile;
    offsets_.assign(1, 0);
    count_ = 0;
    intervals_ = intervals;
  }

  // An edge that is not kept is overwritten by the next: a branch here would be mispredicted.
  void add(int sender, int table_class, const T* vector, bool keep = true) {
    T* lane = geometry_ + count_ / kTile * (kGeometryRows * kTile) + count_ % kTile;
    lane[0] = vector[0], lane[kTile] = vector[1], lane[2 * kTile] = vector[2];
    senders_[count_] = sender;
    knots_[count_] = table_class * (intervals_ + 3);
    count_ += keep;
  }

  void end_atom() { offsets_.push_back(count_); }

  EdgeBlock<T> finish(const Kernels<T>& kernels, int degree, T range) {
    constexpr T padding[3] = {};
    while (count_ % kTile) add(0, 0, padding);
    kernels.geometry(count_ / kTile, degree, intervals_, range, geometry_, knots_);
    return {int(offsets_.size()) - 1, offsets_.data(), senders_, knots_, geometry_, matrices_};
  }

 private:
  Scratch<T> tiles_;
  Scratch<int> indices_;
  std::vector<int> offsets_;
  T *geometry_ = nullptr, *matrices_ = nullptr;
  int *senders_ = nullptr, *knots_ = nullptr;
  unsigned count_ = 0;
  int intervals_ = 0;
};

}  // namespace trajcast
