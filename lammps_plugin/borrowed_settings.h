#pragma once

#include "pointers.h"

namespace trajcast {

// The settings of LAMMPS that the fix changes while it exists, and gives back on unfix.
class BorrowedSettings : protected LAMMPS_NS::Pointers {
 public:
  BorrowedSettings(LAMMPS_NS::LAMMPS* lammps, double dt, double cutoff);
  ~BorrowedSettings() override;

  // Takes them, or takes them again if the deck has set them since. True if the timestep changed.
  bool take();

  double deck_timestep() const { return timestep_.deck; }
  // A restart file holds the forecast's timestep, so the deck's own travels in the fix's record.
  void recall_deck_timestep(double dt);

 private:
  struct Loan {
    double deck = 0, ours = 0;

    // A value other than ours is the deck's latest word.
    void reclaim(double& setting) {
      if (setting != ours) deck = setting;
      setting = deck;
    }
  };

  double cutoff_;
  Loan timestep_, ghost_cutoff_, sort_bin_;
};

}  // namespace trajcast
