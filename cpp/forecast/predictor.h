#pragma once

#include <array>

#include "halo.h"
#include "network.h"

namespace trajcast {

// Runs the network over this rank's atoms, and swaps ghost rows between its layers.
class Predictor {
 public:
  struct Result {
    at::Tensor prediction;  // [atoms, 2, 3] on the device; undefined with no atoms or on failure
    std::string failure;    // on this rank alone, which has still served its peers
  };

  Predictor(Network& network, Placement placement, Ranks& ranks);

  Result predict(const Atoms& atoms, const Survey& survey);

  // About the latest prediction.
  Approach closest_approach(const Atoms& atoms) const;
  const Halo& halo() const { return halo_; }

 private:
  void build_graph(const Atoms& atoms, const Survey& survey);
  template <typename Real>
  void fill_rows(const Atoms& atoms, Vec3 drift, int32_t* species, Real* velocities) const;
  void upload_rows(const Atoms& atoms, Vec3 drift);
  void swap_ghost_rows(const at::Tensor& features, int64_t owned);

  Network& network_;
  Ranks& ranks_;
  Halo halo_;
  GraphBuilder builder_;
  Ferry position_ferry_, species_ferry_, velocity_ferry_, wanted_ferry_, outgoing_, incoming_;
  std::array<Buffer, 2> features_;  // a layer reads one and writes the other
  std::vector<uint8_t> used_;
  Graph graph_;
  at::Tensor species_, velocities_, wanted_;
};

}  // namespace trajcast
