// trajcast::embed, trajcast::layer and trajcast::layer_backward: the fused CPU path.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros_like.h>
#include <torch/library.h>

#include <atomic>

#include "checks.h"
#include "kernels/dispatch.h"
#include "kernels/layer.h"

namespace trajcast {
namespace {

using at::Tensor;

constexpr size_t kWeightCount = 7, kTableCount = 2;

// Blocks are even in size, and their number is a multiple of `threads`.
struct Blocks {
  int64_t atoms, count;

  Blocks(int64_t atoms, int64_t channels, int64_t threads) : atoms(atoms) {
    const int64_t round = std::clamp<int64_t>(1280 / channels, 8, 32) * threads;
    count = std::min(atoms, (atoms + round - 1) / round * threads);
  }
  int64_t start(int64_t block) const { return block * atoms / count; }
};

// A record is laid out by block, so both passes must cut the atoms alike whatever the threads.
Blocks recorded_blocks(int64_t atoms, int64_t channels) { return {atoms, channels, 2}; }

// Threads take the next free block. An atom's result does not depend on who computes it.
template <class Work>
void share_out(const Blocks& blocks, Work work) {
  std::atomic<int64_t> next{0};
  at::parallel_for(0, blocks.count, 1, [&](int64_t, int64_t) {
    for (int64_t block = next++; block < blocks.count; block = next++) {
      work(blocks.start(block), blocks.start(block + 1));
    }
  });
}

template <class T>
LayerWeights<T> pointers(at::TensorList tensors) {
  const auto at = [&](int index) { return static_cast<T*>(tensors[index].data_ptr()); };
  return {at(0), at(1), at(2), at(3), at(4), at(5), at(6)};
}

void check_channels(int64_t channels) {
  TORCH_CHECK(channels > 0 && channels % kTile == 0,
              "trajcast: channels must be padded to a multiple of ", kTile, ", not ", channels);
}

struct Arguments {
  const Tensor &features, &species, &velocities, &offsets, &senders, &vectors, &order;
  at::TensorList weights;
  const LayerPlan plan;

  // `order` lists the atoms to compute. A record needs them all.
  template <class T>
  LayerInput<T> checked(bool recorded) const {
    const auto real = features.options(), integer = real.dtype(at::kInt);
    TORCH_CHECK(weights.size() == kWeightCount && weights[0].dim() == 4 && weights[1].dim() == 4,
                "trajcast: a layer takes two tables and five stacks of matrices");
    const int64_t atoms = check_graph(offsets, senders, vectors, real), rows = species.numel();
    const int64_t channels = weights[0].size(3), elements = weights[1].size(1);
    const int64_t classes = weights[0].size(1) == 1 ? 1 : elements * elements;
    const int64_t edge_points = std::max<int64_t>(weights[0].size(2), kSplineTerms);
    const int64_t speed_points = std::max<int64_t>(weights[1].size(2), kSplineTerms);
    const auto count = [](const auto& list) { return int64_t(list.size()); };
    check_channels(channels);
    TORCH_CHECK(atoms <= rows, "trajcast: ", atoms, " receivers, but only ", rows, " rows");
    check_tensor(features, "features", {rows, plan.in_width * channels}, real);
    check_tensor(species, "species", {rows}, integer);
    check_tensor(velocities, "velocities", {rows, 3}, real);
    check_tensor(order, "order", {recorded ? atoms : std::min(atoms, order.numel())}, integer);
    check_tensor(weights[0], "the edge table",
                 {count(plan.edge_products), classes, edge_points, channels}, real);
    check_tensor(weights[1], "the speed table",
                 {plan.factor_mixes.empty() ? count(plan.node_products) : 0, elements, speed_points,
                  channels},
                 real);
    const int64_t matrices[] = {
        count(plan.edge_products), plan.node_matrices(), count(plan.own_mixes) * elements,
        count(plan.factor_mixes) * elements, count(plan.residual_mixes) * elements};
    for (size_t i = kTableCount; i < kWeightCount; ++i) {
      check_tensor(weights[i], "a stack of matrices",
                   {matrices[i - kTableCount], channels, channels}, real);
    }
    return {atoms,
            rows,
            int(channels),
            int(elements),
            int(classes),
            int(edge_points - 3),
            int(speed_points - 3),
            features.const_data_ptr<T>(),
            species.const_data_ptr<int>(),
            velocities.const_data_ptr<T>(),
            offsets.const_data_ptr<int64_t>(),
            senders.const_data_ptr<int>(),
            vectors.const_data_ptr<T>(),
            order.const_data_ptr<int>(),
            pointers<const T>(weights)};
  }
};

Tensor layer(const Tensor& features, const Tensor& species, const Tensor& velocities,
             const Tensor& offsets, const Tensor& senders, const Tensor& vectors,
             const Tensor& order, at::TensorList weights, at::IntArrayRef integers,
             at::ArrayRef<double> reals, const Tensor& out, bool keep_record) {
  const Arguments arguments{features, species, velocities, offsets,          senders,
                            vectors,  order,   weights,    {integers, reals}};
  const LayerPlan& plan = arguments.plan;
  Tensor record;
  with_real_type(features, [&]<class T>(T) {
    const LayerInput<T> input = arguments.checked<T>(keep_record);
    check_tensor(out, "out", {input.atoms, plan.out_width * input.channels}, features.options());
    record = at::empty({keep_record ? input.atoms : 0, plan.recorded_width() * input.channels},
                       features.options());
    const Kernels<T>& kernels = kernels_for<T>();
    T *result = out.data_ptr<T>(), *kept = keep_record ? record.data_ptr<T>() : nullptr;
    share_out(keep_record ? recorded_blocks(input.atoms, input.channels)
                          : Blocks(order.numel(), input.channels, at::get_num_threads()),
              [&](int64_t first, int64_t last) {
                forward_block(kernels, plan, input, first, last, result, kept);
              });
  });
  return record;
}

// Returns the gradients of the weights, then of the features.
std::vector<Tensor> layer_backward(const Tensor& features, const Tensor& species,
                                   const Tensor& velocities, const Tensor& offsets,
                                   const Tensor& senders, const Tensor& vectors,
                                   const Tensor& order, at::TensorList weights,
                                   at::IntArrayRef integers, at::ArrayRef<double> reals,
                                   const Tensor& gradient, const Tensor& record) {
  const Arguments arguments{features, species, velocities, offsets,          senders,
                            vectors,  order,   weights,    {integers, reals}};
  const LayerPlan& plan = arguments.plan;
  std::vector<std::vector<Tensor>> sums;
  with_real_type(features, [&]<class T>(T) {
    const LayerInput<T> input = arguments.checked<T>(true);
    const auto real = features.options();
    check_tensor(gradient, "gradient", {input.atoms, plan.out_width * input.channels}, real);
    check_tensor(record, "record", {input.atoms, plan.recorded_width() * input.channels}, real);
    std::vector<Tensor> transposed = weights.vec();
    for (size_t i = kTableCount; i < kWeightCount; ++i)
      transposed[i] = weights[i].mT().contiguous();

    // Each thread sums a fixed share of the blocks by itself, so a training run is repeatable.
    const Blocks blocks = recorded_blocks(input.atoms, input.channels);
    const int64_t shares = std::clamp<int64_t>(blocks.count, 1, at::get_num_threads());
    sums.resize(shares);
    for (auto& sum : sums) {
      for (const Tensor& weight : weights) sum.push_back(at::zeros_like(weight));
      sum.push_back(at::zeros_like(features));
    }
    const Kernels<T>& kernels = kernels_for<T>();
    at::parallel_for(0, shares, 1, [&](int64_t first_share, int64_t last_share) {
      for (int64_t share = first_share; share < last_share; ++share) {
        const LayerGradients<T> gradients{
            gradient.const_data_ptr<T>(), pointers<const T>(transposed),
            sums[share].back().data_ptr<T>(), pointers<T>(sums[share])};
        const int64_t end = (share + 1) * blocks.count / shares;
        for (int64_t block = share * blocks.count / shares; block < end; ++block) {
          backward_block(kernels, plan, input, blocks.start(block), blocks.start(block + 1),
                         record.const_data_ptr<T>(), gradients);
        }
      }
    });
  });
  for (size_t share = 1; share < sums.size(); ++share) {
    for (size_t i = 0; i <= kWeightCount; ++i) sums[0][i].add_(sums[share][i]);
  }
  return sums[0];
}

void embed(const Tensor& species, const Tensor& velocities, const Tensor& table, double range,
           const Tensor& out) {
  TORCH_CHECK(table.dim() == 4 && table.size(0) >= 1 && table.size(0) <= kMaxDegree + 1 &&
                  table.size(2) >= kSplineTerms,
              "trajcast: an embedding table is [degrees, elements, control points, channels]");
  const int64_t rows = species.numel(), degrees = table.size(0), channels = table.size(3);
  const auto real = out.options();
  check_channels(channels);
  check_tensor(table, "table", table.sizes(), real);
  check_tensor(species, "species", {rows}, real.dtype(at::kInt));
  check_tensor(velocities, "velocities", {rows, 3}, real);
  check_tensor(out, "out", {rows, degrees * degrees * channels}, real);
  with_real_type(out, [&]<class T>(T) {
    const Embedding<T> work{int(channels),
                            int(table.size(1)),
                            int(degrees - 1),
                            int(table.size(2) - 3),
                            T(range),
                            species.const_data_ptr<int>(),
                            velocities.const_data_ptr<T>(),
                            table.const_data_ptr<T>(),
                            out.data_ptr<T>()};
    const Kernels<T>& kernels = kernels_for<T>();
    share_out(Blocks(rows, channels, 1),
              [&](int64_t first, int64_t last) { embed_block(kernels, work, first, last); });
  });
}

}  // namespace

TORCH_LIBRARY_IMPL(trajcast, CPU, library) {
  library.impl("embed", embed);
  library.impl("layer", layer);
  library.impl("layer_backward", layer_backward);
}

}  // namespace trajcast
