#include "halo.h"

#include <numeric>

namespace trajcast {

void Halo::find_peers(const Survey& survey) {
  peers_.clear();
  const int me = ranks_.rank();
  for (int other = 0; other < ranks_.size(); ++other) {
    // Both sides evaluate the same expression, so that rounding cannot make them disagree.
    const Region& first = survey.regions[std::min(me, other)];
    const Region& second = survey.regions[std::max(me, other)];
    if (other != me && !first.empty() && !second.empty() &&
        survey.lattice.is_near(first, second.low, second.high)) {
      peers_.push_back(other);
    }
  }
}

void Halo::swap(const void* out, const std::vector<int64_t>& out_counts, void* in,
                const std::vector<int64_t>& in_counts, size_t item_bytes) {
  if (peers_.empty()) return;
  const auto* outgoing = static_cast<const std::byte*>(out);
  auto* incoming = static_cast<std::byte*>(in);
  parcels_.clear();
  for (size_t peer = 0; peer < peers_.size(); ++peer) {
    const size_t out_bytes = out_counts[peer] * item_bytes, in_bytes = in_counts[peer] * item_bytes;
    parcels_.push_back({peers_[peer], {outgoing, out_bytes}, {incoming, in_bytes}});
    outgoing += out_bytes;
    incoming += in_bytes;
    bytes_received_ += in_bytes;
  }
  ranks_.swap(parcels_);
}

void Halo::fetch(const Atoms& atoms, const Survey& survey) {
  find_peers(survey);
  bytes_received_ = 0;
  offered_.clear();
  wanted_.clear();
  sent_.assign(peers_.size(), 0);
  received_.assign(peers_.size(), 0);
  fractional_.resize(peers_.empty() ? 0 : atoms.size());
  for (size_t i = 0; i < fractional_.size(); ++i) {
    fractional_[i] = survey.lattice.fractional(atoms.positions[i]);
  }
  for (size_t peer = 0; peer < peers_.size(); ++peer) {
    const Region& region = survey.regions[peers_[peer]];
    for (int64_t i = 0; i < atoms.size(); ++i) {
      if (!survey.lattice.is_near(region, fractional_[i], fractional_[i])) continue;
      offered_.push_back({atoms.positions[i], atoms.velocities[i], atoms.species[i]});
      wanted_.push_back(i);
      ++sent_[peer];
    }
  }
  const std::vector<int64_t> one_each(peers_.size(), 1);
  swap(sent_.data(), one_each, received_.data(), one_each, sizeof(int64_t));
  candidates_.resize(std::reduce(received_.begin(), received_.end()));
  swap(offered_.data(), sent_, candidates_.data(), received_, sizeof(Atom));
}

void Halo::keep(std::span<const uint8_t> used) {
  accepted_.resize(wanted_.size());
  swap(used.data(), received_, accepted_.data(), sent_, 1);
  const auto keep_flagged = [](std::vector<int64_t>& counts, const uint8_t* flags) {
    for (int64_t& count : counts) {
      const uint8_t* end = flags + count;
      count = std::count(flags, end, 1);
      flags = end;
    }
  };
  keep_flagged(sent_, accepted_.data());
  keep_flagged(received_, used.data());
  ghost_rows_ = std::reduce(received_.begin(), received_.end());
  size_t kept = 0;
  for (size_t offer = 0; offer < accepted_.size(); ++offer) {
    if (accepted_[offer]) wanted_[kept++] = wanted_[offer];
  }
  wanted_.resize(kept);
}

void Halo::swap_rows(const void* wanted, void* ghosts, size_t row_bytes) {
  swap(wanted, sent_, ghosts, received_, row_bytes);
}

}  // namespace trajcast
