// trajcast::product and trajcast::product_backward: the fused tensor product for CUDA devices.
// Their CPU versions run the same threads one by one, so that a machine with no GPU can test them.
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros_like.h>
#include <torch/library.h>

#include "checks.h"
#include "kernels/product_thread.h"

#ifdef TRAJCAST_CUDA
#include <c10/cuda/CUDAGuard.h>
#include <c10/cuda/CUDAStream.h>
#endif

namespace trajcast {
namespace {

using at::Tensor;

// A path is l1, l2, l3 and the offset of its input. Outputs follow each other in the paths' order.
constexpr size_t kPathLength = 4;

template <class T>
void run(const ProductWork<T>& work, at::Device device) {
  if (device.is_cpu()) return run_product_on_cpu(work);
#ifdef TRAJCAST_CUDA
  const c10::cuda::CUDAGuard guard(device);
  const char* error = launch_product(work, c10::cuda::getCurrentCUDAStream().stream());
  TORCH_CHECK(!error, "trajcast: the CUDA kernel did not start: ", error);
#endif
}

struct Product {
  const Tensor &features, &classes, &offsets, &senders, &vectors, &table;
  at::IntArrayRef paths;
  double range;

  // Checks the arguments, and returns the output's shape.
  std::vector<int64_t> checked_shape() const {
    const auto real = features.options();
    TORCH_CHECK(features.dim() == 3 && table.dim() == 4 && table.size(2) >= kSplineTerms &&
                    paths.size() == kPathLength * table.size(0),
                "trajcast: features are [rows, components, channels], and the table is "
                "[paths, classes, control points, channels]");
    const int64_t atoms = check_graph(offsets, senders, vectors, real), channels = table.size(3);
    check_tensor(features, "features", {features.size(0), features.size(1), channels}, real);
    check_tensor(table, "table", table.sizes(), real);
    check_tensor(classes, "classes", senders.sizes(), senders.options());
    int64_t components = 0;
    for (const int64_t* p = paths.begin(); p != paths.end(); p += kPathLength) {
      TORCH_CHECK(*std::max_element(p, p + 3) <= kMaxDegree && couples(p[0], p[1], p[2]) &&
                      p[3] >= 0 && p[3] + dimension(p[0]) <= features.size(1),
                  "trajcast: no such path: ", at::IntArrayRef(p, kPathLength));
      components += dimension(p[2]);
    }
    return {atoms, components, channels};
  }

  // `wide` is the output, or its gradient when the other two are given.
  void for_each_path(const Tensor& wide, const Tensor& to_features, const Tensor& to_table) const {
    if (wide.numel() == 0) return;
    with_real_type(features, [&]<class T>(T) {
      const int channels = table.size(3);
      const bool backward = to_table.defined();
      T* irrep = wide.data_ptr<T>();
      for (int64_t index = 0; index < table.size(0); ++index) {
        const int64_t* p = paths.begin() + index * kPathLength;
        const int64_t in = p[3] * channels, points = index * table.numel() / table.size(0);
        run(ProductWork<T>{int(p[0]), int(p[1]), int(p[2]), wide.size(0), channels,
                           int(table.size(2) - 3), T(range), offsets.const_data_ptr<int64_t>(),
                           senders.const_data_ptr<int>(), classes.const_data_ptr<int>(),
                           vectors.const_data_ptr<T>(), table.const_data_ptr<T>() + points,
                           features.const_data_ptr<T>() + in, features.size(1) * channels,
                           wide.size(1) * channels, backward ? nullptr : irrep, irrep,
                           backward ? to_features.data_ptr<T>() + in : nullptr,
                           backward ? to_table.data_ptr<T>() + points : nullptr},
            features.device());
        irrep += dimension(p[2]) * channels;
      }
    });
  }
};

Tensor product(const Tensor& features, const Tensor& classes, const Tensor& offsets,
               const Tensor& senders, const Tensor& vectors, const Tensor& table,
               at::IntArrayRef paths, double range) {
  const Product work{features, classes, offsets, senders, vectors, table, paths, range};
  Tensor out = at::empty(work.checked_shape(), features.options());
  work.for_each_path(out, {}, {});
  return out;
}

std::tuple<Tensor, Tensor> product_backward(const Tensor& features, const Tensor& classes,
                                            const Tensor& offsets, const Tensor& senders,
                                            const Tensor& vectors, const Tensor& table,
                                            at::IntArrayRef paths, double range,
                                            const Tensor& gradient) {
  const Product work{features, classes, offsets, senders, vectors, table, paths, range};
  check_tensor(gradient, "gradient", work.checked_shape(), features.options());
  Tensor to_features = at::zeros_like(features), to_table = at::zeros_like(table);
  work.for_each_path(gradient, to_features, to_table);
  return {to_features, to_table};
}

void implement(torch::Library& library) {
  library.impl("product", product);
  library.impl("product_backward", product_backward);
}

}  // namespace

TORCH_LIBRARY_IMPL(trajcast, CPU, library) { implement(library); }
#ifdef TRAJCAST_CUDA
TORCH_LIBRARY_IMPL(trajcast, CUDA, library) { implement(library); }
#endif

}  // namespace trajcast
