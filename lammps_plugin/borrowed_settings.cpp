#include "borrowed_settings.h"

#include <algorithm>

#include "atom.h"
#include "comm.h"
#include "force.h"
#include "neighbor.h"
#include "update.h"

#include "forecast/error.h"

namespace trajcast {

BorrowedSettings::BorrowedSettings(LAMMPS_NS::LAMMPS* lammps, double dt, double cutoff)
    : Pointers(lammps), cutoff_(cutoff), timestep_{dt, dt} {
  take();
}

BorrowedSettings::~BorrowedSettings() {
  // When LAMMPS shuts down, some of its parts are gone before the fixes.
  if (!update || !comm || !atom) return;
  update->update_time();
  timestep_.reclaim(update->dt);
  ghost_cutoff_.reclaim(comm->cutghostuser);
  sort_bin_.reclaim(atom->userbinsize);
}

bool BorrowedSettings::take() {
  // The forecast needs neither of these. They stand in for a missing pair style, so that
  // compute rdf has ghost atoms, and atoms are sorted by place.
  ghost_cutoff_.reclaim(comm->cutghostuser);
  sort_bin_.reclaim(atom->userbinsize);
  if (!force->pair) {
    comm->cutghostuser = std::max(comm->cutghostuser, cutoff_ + neighbor->skin);
    if (atom->userbinsize == 0) atom->userbinsize = cutoff_;
  }
  ghost_cutoff_.ours = comm->cutghostuser;
  sort_bin_.ours = atom->userbinsize;

  if (update->dt == timestep_.ours) return false;
  if (comm->me == 0) {
    LAMMPS_NS::utils::logmesg(lmp, text("fix trajcast: the timestep is ", timestep_.ours,
                                        " in place of ", update->dt, " until unfix\n"));
  }
  update->update_time();
  timestep_.deck = update->dt;
  update->dt = timestep_.ours;
  return true;
}

void BorrowedSettings::recall_deck_timestep(double dt) {
  if (timestep_.deck == timestep_.ours) timestep_.deck = dt;
}

}  // namespace trajcast
