#include "predictor.h"

#include <ATen/ops/index_select.h>

#include "error.h"

namespace trajcast {

Predictor::Predictor(Network& network, Placement placement, Ranks& ranks)
    : network_(network),
      ranks_(ranks),
      halo_(ranks),
      builder_(network.real(), placement),
      position_ferry_(at::kDouble, placement),
      species_ferry_(at::kInt, placement),
      velocity_ferry_(network.real(), placement),
      wanted_ferry_(at::kLong, placement),
      outgoing_(network.real(), placement),
      incoming_(network.real(), placement),
      features_{Buffer(at::TensorOptions(network.real()).device(placement.device)),
                Buffer(at::TensorOptions(network.real()).device(placement.device))} {}

void Predictor::build_graph(const Atoms& atoms, const Survey& survey) {
  const auto& candidates = halo_.candidates();
  const at::Tensor positions = position_ferry_.on_host({atoms.size() + std::ssize(candidates), 3});
  Vec3* next = std::ranges::copy(atoms.positions, static_cast<Vec3*>(positions.data_ptr())).out;
  for (const Halo::Atom& candidate : candidates) *next++ = candidate.position;
  used_.resize(candidates.size());
  graph_ = {};  // lets a buffer that must grow free its old memory first
  graph_ = builder_.build(position_ferry_.upload(positions), atoms.size(), survey.lattice,
                          survey.regions[ranks_.rank()], used_);
}

template <typename Real>
void Predictor::fill_rows(const Atoms& atoms, Vec3 drift, int32_t* species,
                          Real* velocities) const {
  const auto append = [&](int64_t element, Vec3 velocity) {
    *species++ = static_cast<int32_t>(element);
    for (int axis = 0; axis < 3; ++axis) *velocities++ = Real(velocity[axis] - drift[axis]);
  };
  for (int64_t i = 0; i < atoms.size(); ++i) append(atoms.species[i], atoms.velocities[i]);
  for (size_t i = 0; i < used_.size(); ++i) {
    if (used_[i]) append(halo_.candidates()[i].species, halo_.candidates()[i].velocity);
  }
}

void Predictor::upload_rows(const Atoms& atoms, Vec3 drift) {
  const int64_t rows = atoms.size() + halo_.ghost_rows();
  const at::Tensor species = species_ferry_.on_host({rows});
  const at::Tensor velocities = velocity_ferry_.on_host({rows, 3});
  if (network_.real() == at::kDouble) {
    fill_rows(atoms, drift, species.data_ptr<int32_t>(), velocities.data_ptr<double>());
  } else {
    fill_rows(atoms, drift, species.data_ptr<int32_t>(), velocities.data_ptr<float>());
  }
  species_ = species_ferry_.upload(species);
  velocities_ = velocity_ferry_.upload(velocities);
  const at::Tensor wanted = wanted_ferry_.on_host({std::ssize(halo_.wanted_rows())});
  std::ranges::copy(halo_.wanted_rows(), wanted.data_ptr<int64_t>());
  wanted_ = wanted_ferry_.upload(wanted);
}

void Predictor::swap_ghost_rows(const at::Tensor& features, int64_t owned) {
  if (halo_.ghost_rows() == 0 && halo_.wanted_rows().empty()) return;
  const int64_t width = features.size(1);
  at::Tensor packed = outgoing_.on_device({wanted_.size(0), width});
  at::index_select_out(packed, features, 0, wanted_);
  const at::Tensor ghosts = features.narrow(0, owned, halo_.ghost_rows());
  const at::Tensor arriving = incoming_.staged() ? incoming_.on_host(ghosts.sizes()) : ghosts;
  halo_.swap_rows(outgoing_.download(packed).data_ptr(), arriving.data_ptr(),
                  width * features.element_size());
  if (incoming_.staged()) ghosts.copy_(arriving);
}

Predictor::Result Predictor::predict(const Atoms& atoms, const Survey& survey) {
  const int64_t owned = atoms.size();
  halo_.fetch(atoms, survey);
  if (owned == 0) {
    halo_.keep({});
    return {};
  }
  build_graph(atoms, survey);
  halo_.keep(used_);
  upload_rows(atoms, survey.drift);

  Result result;
  // After a failure the swaps go on, so that no peer waits for ever.
  const auto attempt = [&](const auto& stage) {
    if (!result.failure.empty()) return;
    try {
      stage();
    } catch (const std::exception& problem) {
      result.prediction.reset();
      result.failure = text("the model failed on rank ", ranks_.rank(), ": ", gist(problem));
    }
  };
  const std::vector<int64_t>& widths = network_.widths();
  const int64_t rows = species_.size(0), layers = std::ssize(widths) - 1;
  at::Tensor features = features_[0].shaped({rows, widths[0]});
  attempt([&] { network_.embed(species_, velocities_, features); });
  for (int64_t index = 0; index < layers; ++index) {
    if (index > 0) swap_ghost_rows(features, owned);
    const at::Tensor next = features_[(index + 1) % 2].shaped({rows, widths[index + 1]});
    attempt([&] {
      network_.layer(index, features, species_, velocities_, graph_, next.narrow(0, 0, owned));
    });
    features = next;
  }
  attempt([&] {
    result.prediction = network_.readout(features.narrow(0, 0, owned), species_.narrow(0, 0, owned),
                                         velocities_.narrow(0, 0, owned));
    if (!result.prediction.sizes().equals({owned, 2, 3})) {
      throw Error(text("readout gave shape ", result.prediction.sizes(), ", not [atoms, 2, 3]"));
    }
  });
  return result;
}

Approach Predictor::closest_approach(const Atoms& atoms) const {
  const Description& model = network_.description();
  if (atoms.size() == 0 || model.min_distances.empty()) return {};
  return find_closest_approach(graph_, species_, atoms, model);
}

}  // namespace trajcast
