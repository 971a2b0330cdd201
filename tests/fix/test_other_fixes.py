"""Forces from other fixes are kicks; atoms outside the group are seen and left alone."""

import numpy as np
import pytest
from fix.harness import fix, thermo
from forecast.oracle import advance, assert_same_state, gas, molecule
from forecast.toy_models import DT

KCAL = 1 / 48.88821291**2  # kcal/mol in g/mol Å²/fs², as LAMMPS has it
FORCE_FIELD = "pair_style lj/cut 5.0\npair_coeff * * 0.01 1.0"
COLVARS = """
colvar {
  name gap
  distance {
    group1 { atomNumbers 1 }
    group2 { atomNumbers 2 }
  }
}
harmonic {
  colvars gap
  centers 1.0
  forceConstant 2.0
}
"""


def push_on_silicon(system):
    return KCAL * np.outer(np.array(system.symbols) == "Si", [1.0, -2.0, 0.5])


def tether(system):
    stretch = np.average(system.positions, 0, system.masses) - (9, 9, 9)
    return -KCAL * 5.0 * np.outer(system.masses / system.masses.sum(), stretch)


def wall(system):
    depth = np.maximum(0, 10.0 - system.positions[:, 2])
    return KCAL * 2 * 0.5 * np.outer(depth, [0, 0, 1])


def restraint(system):
    forces = np.zeros_like(system.positions)
    gap = system.positions[1] - system.positions[0]
    forces[0] = KCAL * 2.0 * (1 - 1 / np.linalg.norm(gap)) * gap
    forces[1] = -forces[0]
    return forces


@pytest.mark.parametrize("ranks", [1, 4])
@pytest.mark.parametrize("first", ["trajcast", "addforce"])
@pytest.mark.parametrize("newton", ["on", "off"])
def test_addforce_is_told_from_the_force_field_in_any_order(run, newton, first, ranks):
    fixes = [fix(), "fix 2 silicon addforce 1.0 -2.0 0.5"][:: 1 if first == "trajcast" else -1]
    commands = (FORCE_FIELD, "group silicon type 1", *fixes, "run 2", "run 3")
    final = run(gas(), *commands, before=f"newton {newton}", ranks=ranks).state(gas())
    assert_same_state(final, advance(gas(), steps=5, force=push_on_silicon), 1e-7)
    impulse = 5 * DT * push_on_silicon(gas()).sum(0)
    np.testing.assert_allclose(final.drift * final.masses.sum(), impulse, rtol=1e-6)


def test_the_force_fields_forces_are_still_what_dumps_show(run):
    total = "compute f all reduce sumabs fx"
    commands = (FORCE_FIELD, "fix 2 all addforce 0.1 0 0", total, thermo("c_f"), fix(), "run 1")
    table = run(gas(), *commands, "unfix 1", "run 0", ranks=2).thermo
    assert table["c_f"][1] == pytest.approx(table["c_f"][2], rel=1e-10)


def test_a_force_field_that_is_not_finite_moves_no_atom(run):
    positions = gas().positions.copy()
    positions[1] = positions[0]
    system = gas().but(positions=positions)
    commands = (FORCE_FIELD, "fix 2 all addforce 0 0 0", fix("free"), thermo("temp"), "run 1")
    assert_same_state(run(system, *commands).state(system), advance(system, "free"))


@pytest.mark.parametrize(
    ("line", "force"),
    [
        ("spring tether 5.0 9 9 9 0", tether),
        ("wall/harmonic zlo 0.0 0.5 0.0 10.0 units box", wall),
        ("colvars gap.colvars", restraint),
    ],
    ids=["spring", "wall", "colvars"],
)
def test_forces_that_depend_on_positions(run, tmp_path, line, force):
    (tmp_path / "gap.colvars").write_text(COLVARS)
    commands = (f"fix 2 all {line}", fix("molecule"), "run 6")
    outcome = run(molecule(), *commands, before="atom_modify map array", ranks=2)
    expected = advance(molecule(), steps=6, angular=True, force=force)
    assert_same_state(outcome.state(molecule()), expected, 1e-8)


def test_fix_langevin_holds_its_temperature_whenever_the_timestep_is_set(run):
    commands = ("fix 2 all langevin 600 600 100 42", fix("free"), "timestep 0.5", thermo("temp", 5))
    table = run(gas(100, (40.0, 40.0, 40.0)), *commands, "run 600").thermo
    assert table["Temp"][10:].mean() == pytest.approx(600, rel=0.05)


@pytest.mark.parametrize("ranks", [1, 4])
def test_atoms_outside_the_group_are_seen_at_rest_and_not_moved(run, ranks):
    groups = "group held id 1:15\ngroup mobile subtract all held\nfix 2 held setforce 0 0 0"
    final = run(gas(), groups, fix(group="mobile"), "run 4", ranks=ranks).state(gas())
    assert_same_state(final, advance(gas(), steps=4, fixed=range(15)))
    np.testing.assert_array_equal(final.positions[:15], gas().positions[:15])


def test_a_group_that_holds_every_atom_conserves_momentum(run):
    outcome = run(gas(), "group every type 1 2", fix(group="every"), "run 2", ranks=2)
    assert_same_state(outcome.state(gas()), advance(gas(), steps=2))


def test_other_atoms_may_have_their_own_integrator_in_any_order(run):
    groups = "group others id 1:15\ngroup ours subtract all others"
    fixes = ["fix 2 others nve", fix(group="ours")]
    first = run(gas(), groups, *fixes, "run 4", ranks=2).state(gas())
    assert_same_state(first, run(gas(), groups, *fixes[::-1], "run 4").state(gas()))
    flown = gas().positions + 4 * DT * gas().velocities
    np.testing.assert_allclose(first.positions[:15], flown[:15], atol=1e-12)


def test_a_barostat_works_while_a_force_field_gives_the_pressure(run):
    barostat = "fix 2 all press/berendsen iso 1 1 1000 modulus 1e6"
    commands = ("pair_style soft 3.0\npair_coeff * * 1.0", fix(), barostat, thermo("vol"), "run 3")
    assert (np.diff(run(gas(), *commands, ranks=2).thermo["Volume"]) > 0).all()


def test_a_reflecting_wall_keeps_atoms_in(run):
    system = gas(temperature=3000.0, periodic=(True, True, False))
    final = run(system, fix("free"), "fix 2 all wall/reflect zlo EDGE zhi EDGE", "run 40", ranks=4)
    flown = system.positions[:, 2] + 40 * DT * system.velocities[:, 2]
    assert np.abs(flown - 5).max() > 5
    np.testing.assert_allclose(final.state(system).positions[:, 2], 10 - np.abs(flown % 20 - 10))
