#include "atom_view.h"

#include "atom.h"
#include "domain.h"
#include "force.h"
#include "modify.h"

namespace trajcast {
namespace {

Vec3 load(const double* values) { return {values[0], values[1], values[2]}; }

}  // namespace

void AtomView::init(std::vector<int32_t> species_by_type) {
  species_by_type_ = std::move(species_by_type);
  other_integrators_ = 0;
  for (const LAMMPS_NS::Fix* fix : modify->get_fix_list()) {
    if (fix != &forecast_ && fix->time_integrate) other_integrators_ |= fix->groupbit;
  }
}

Cell AtomView::cell() const {
  const LAMMPS_NS::Domain& box = *domain;
  const Vec3 tilt = box.triclinic ? Vec3{box.xy, box.xz, box.yz} : Vec3{};
  return {{Vec3{box.xprd, 0, 0}, Vec3{tilt[0], box.yprd, 0}, Vec3{tilt[1], tilt[2], box.zprd}},
          {box.xperiodic != 0, box.yperiodic != 0, box.zperiodic != 0}};
}

Atoms AtomView::now() {
  const int count = atom->nlocal;
  positions_.resize(count);
  velocities_.resize(count);
  species_.resize(count);
  masses_.resize(count);
  ids_.assign(atom->tag, atom->tag + count);
  for (int i = 0; i < count; ++i) {
    // An atom that nothing moves is at rest, whatever velocity it was left with.
    const bool moves = atom->mask[i] & (forecast_.groupbit | other_integrators_);
    positions_[i] = load(atom->x[i]);
    velocities_[i] = moves ? force->femtosecond * load(atom->v[i]) : Vec3{};
    species_[i] = species_by_type_[atom->type[i]];
    masses_[i] = atom->mask[i] & forecast_.groupbit ? atom->mass[atom->type[i]] : 0;
  }
  return {positions_, velocities_, species_, masses_, ids_};
}

Atoms AtomView::at_start_of_step(const AddedForces& forces) {
  const Atoms atoms = now();
  if (!forces.any() && !other_integrators_) return atoms;
  for (int i = 0; i < atom->nlocal; ++i) {
    if (atom->mask[i] & forecast_.groupbit) {
      if (forces.any()) velocities_[i] += force->femtosecond * forces.half_kick(i);
    } else if (atom->mask[i] & other_integrators_) {
      positions_[i] = remembered_.at(i).position;
      velocities_[i] = force->femtosecond * remembered_[i].velocity;
    }
  }
  return atoms;
}

void AtomView::remember_other_atoms() {
  remembered_.resize(other_integrators_ ? atom->nlocal : 0);
  for (size_t i = 0; i < remembered_.size(); ++i) {
    remembered_[i] = {load(atom->x[i]), load(atom->v[i])};
  }
}

void AtomView::apply(std::span<const Move> moves) {
  const double per_femtosecond = 1 / force->femtosecond;
  for (int i = 0; i < atom->nlocal; ++i) {
    if (!(atom->mask[i] & forecast_.groupbit)) continue;
    for (int axis = 0; axis < 3; ++axis) {
      atom->x[i][axis] += moves[i].displacement[axis];
      atom->v[i][axis] = per_femtosecond * moves[i].velocity[axis];
    }
  }
}

}  // namespace trajcast
