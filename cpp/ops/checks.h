// The operators check their arguments here, so that the kernels can trust raw pointers.
#pragma once

#include <ATen/core/Tensor.h>

namespace trajcast {

inline void check_tensor(const at::Tensor& tensor, const char* name, at::IntArrayRef shape,
                         at::TensorOptions like) {
  TORCH_CHECK(tensor.sizes() == shape && tensor.dtype() == like.dtype() &&
                  tensor.device() == like.device() && tensor.is_contiguous(),
              "trajcast: ", name, " must be a contiguous ", like.dtype(), " tensor of shape ",
              shape, " on ", like.device(), ", but is ", tensor.dtype(), " of shape ",
              tensor.sizes(), " on ", tensor.device());
}

// Returns the number of receivers.
inline int64_t check_graph(const at::Tensor& offsets, const at::Tensor& senders,
                           const at::Tensor& vectors, at::TensorOptions real) {
  TORCH_CHECK(offsets.numel() > 0, "trajcast: offsets must hold at least the leading 0");
  check_tensor(offsets, "offsets", {offsets.numel()}, real.dtype(at::kLong));
  check_tensor(senders, "senders", {senders.numel()}, real.dtype(at::kInt));
  check_tensor(vectors, "vectors", {senders.numel(), 3}, real);
  if (offsets.is_cpu()) {
    const int64_t* first = offsets.const_data_ptr<int64_t>();
    const int64_t* last = first + offsets.numel();
    TORCH_CHECK(*first == 0 && std::is_sorted(first, last) && last[-1] == senders.numel(),
                "trajcast: offsets must rise from 0 to the number of edges");
  }
  return offsets.numel() - 1;
}

// Calls work(T{}) for the tensor's number type.
template <class Work>
void with_real_type(const at::Tensor& tensor, Work work) {
  if (tensor.scalar_type() == at::kFloat) return work(float{});
  TORCH_CHECK(tensor.scalar_type() == at::kDouble, "trajcast: use float32 or float64, not ",
              tensor.dtype());
  work(double{});
}

}  // namespace trajcast
