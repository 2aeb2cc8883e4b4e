"""The bound for all subsets together, against least-norm filters and verified designs."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from truth import needy_plant

import lmi_design as ld
from lmi_design._numerics.response import Response
from lmi_design.analysis.bound import replay_channels
from lmi_design.analysis.joint import tree
from lmi_design.analysis.joint.cells import ANGLE, AXES, CHART, FIRST_ENTRY, Space, extent
from lmi_design.analysis.joint.dual import _Block, bounded
from lmi_design.model.loop import Loop

DELTA, TAPS = 1.2, 120  # the taps that are left out are below 1e-9 of the first
TANK = ld.examples.quadruple_tank()


def channels_of(plant, against="each"):
    return replay_channels(Loop(plant), ld.Limits.checked(plant, against=against))


def least_loss(space, modes):
    """The cheapest impulse response with F̄Ḡₛa = −ta and t ≥ 1, at each (subset, angle, a)."""
    rows, sides = [], []
    for subset, angle, a in modes:
        z = DELTA * np.exp(1j * angle)
        G = space.path(subset).response.at(z)
        single = space.ranks[subset] == 1
        entries = G.T.reshape(1, -1) if single else np.kron(np.eye(len(a)), G @ a)
        rows.append(np.kron(z ** -np.arange(1.0, TAPS + 1), entries))
        sides.append(np.ones((1, 1)) if single else a[:, None])
    rows, sides = np.vstack(rows), scipy.linalg.block_diag(*sides)
    taps = np.linalg.lstsq(*(np.vstack([x.real, x.imag]) for x in (rows, sides)), rcond=1e-11)[0]
    return 2 * scipy.optimize.lsq_linear(taps, np.zeros(len(taps)), (1, np.inf), "bvls").cost


def mode_in(space, cell, rng):
    """Draw an angle and a direction in a cell, often at its very edge."""
    centre, half = extent(cell["parts"])
    x, rank = centre + half * rng.uniform(-1.5, 1.5, len(half)).clip(-1, 1), space.ranks[cell[0]]
    entries = (2 * x[1::2] - 1 + 1j * (2 * x[2::2] - 1))[: rank - 1]
    chart = cell["chart"] if cell["chart"] >= 0 else rng.integers(rank)
    return cell["subset"], np.pi * x[0], np.insert(entries, chart, 1)


def random_node(space, rng, angle_cuts, direction_cuts):
    """Cut every needed subset at random. Their angles are often close, or at an end."""
    node, shared = (
        space.root(),
        rng.integers(2, size=40) if rng.random() < 0.7 else np.zeros(40, int),
    )
    for subset in np.flatnonzero(space.needed)[:3]:
        rank, pieces = space.ranks[subset], np.where(rng.random(40) < 0.15, 1 - shared, shared)
        cuts = [(ANGLE, x) for x in pieces[: rng.choice(angle_cuts)]]
        if rank > 1 and rng.random() < 0.8:
            axes = np.tile(FIRST_ENTRY + np.arange(2 * rank - 2), direction_cuts)
            cuts += [(CHART, rng.integers(rank)), *((x, rng.integers(2)) for x in axes)]
        for axis, piece in cuts:
            node = space.cut(node, np.array([subset]), np.array([axis]))[0][[piece]]
    return node


@pytest.mark.parametrize(("m", "p"), [(1, 2), (2, 2), (3, 2), (3, 3)])
def test_no_filter_in_a_node_is_cheaper_than_its_bound(m, p):
    rng = np.random.default_rng([m, p])
    space = Space(channels_of(needy_plant(m + p, 3, m, p, "stable")), DELTA)
    nodes = np.vstack([random_node(space, rng, [2, 4, 4, 5, 6, 8], 1 + k % 4) for k in range(40)])
    shares = []
    for node, bound in zip(nodes, bounded(space, nodes).bound, strict=True):
        cells = node[node["subset"] >= 0]
        losses = [least_loss(space, [mode_in(space, x, rng) for x in cells]) for _ in range(8)]
        shares.append(bound / min(losses))
    assert 0.5 < max(shares) <= 1


@pytest.mark.parametrize(("m", "p"), [(1, 3), (2, 2), (3, 3)])
def test_the_bound_of_a_small_node_is_the_programs_value(m, p):
    rng = np.random.default_rng(m)
    space = Space(channels_of(needy_plant(m, 3, m, p, "stable")), DELTA)
    nodes = np.vstack([random_node(space, rng, [22], 20) for _ in range(12)])
    nodes = nodes[(space.fine(nodes) | (nodes["subset"] < 0)).all(axis=1)]
    losses = [least_loss(space, [mode_in(space, x, rng) for x in y if x[0] >= 0]) for y in nodes]
    shares = bounded(space, nodes).bound / losses
    assert shares.max() <= 1
    assert np.median(shares) > 0.999


def test_a_feature_stays_within_the_stated_distance_of_its_chord():
    space = Space(channels_of(ld.Plant(0.1, 1, 1)), DELTA)
    cells = space.root()[:, :1]
    cells["subset"], cells["chart"], cells["parts"][..., 0] = 0, 0, 2**6 + 9
    error = _Block(space, cells, space.terms(cells)).sizes(np.ones((1, 1, 1)))[1].item()
    centre, half = extent(cells["parts"][0, 0, 0])
    z = DELTA * np.exp(1j * np.pi * (centre + half * np.array([-1, 0, 1])))
    low, middle, high = space.path(0).response(z)[:, 0] * z[:, None] ** -np.arange(1.0, TAPS + 1)
    assert 0.7 * error < np.linalg.norm(middle - (low + high) / 2) <= error


def test_a_chord_alone_would_not_bound_a_narrow_peak():
    """At a resonance the loss is least inside a cell, and not at either of its ends."""
    space = Space(channels_of(ld.examples.lightly_damped()), DELTA)
    nodes = space.root()
    for _ in range(6):
        nodes = space.cut(nodes, np.zeros(len(nodes), int), np.zeros(len(nodes), int))[0]
        for cell, bound in zip(nodes[:, 0], bounded(space, nodes).bound, strict=True):
            centre, half = extent(cell["parts"][0])
            angles = np.pi * (centre + half * np.linspace(-1, 1, 5))
            assert bound <= min(least_loss(space, [(0, x, None)]) for x in angles)


@pytest.mark.parametrize("seed", range(4))
def test_derivative_bounds_hold_and_are_not_loose(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.standard_normal((12, 12)), 1) * seed + np.diag(rng.uniform(-1, 1, 12))
    response = Response.of(A, rng.standard_normal((12, 2)), rng.standard_normal((3, 12)))
    centres = 1.05 * np.exp(1j * rng.uniform(0, np.pi, 20))
    reach = response.scale(centres) / 6
    bounds = response.derivative_bounds(centres, reach)
    z = centres + reach * np.exp(2j * np.pi * np.arange(12) / 12)[:, None]
    R = np.linalg.inv(z[..., None, None] * np.eye(12) - response.A)
    exact = [response.C @ x @ response.B for x in (R @ R, 2 * R @ R @ R)]
    shares = np.linalg.norm(exact, axis=(-1, -2)).max(axis=1) / bounds
    assert 0.3 < shares.min() <= shares.max() <= 1
    assert np.isinf(response.derivative_bounds(response.poles[:1] + 0.1, np.array([0.06]))).all()


@pytest.fixture(scope="module")
def proved():
    return ld.synthesize(TANK, 1.02, against="each")


def test_known_values(proved):
    assert (round(proved.lower_bound, 3), proved.optimal) == (2.531, True)
    assert "all subsets together" in str(proved)
    assert "effort" not in str(proved)
    channels = channels_of(ld.examples.random_plant(8, 2, 2, seed=6))
    assert tree.prove(channels, 1.04, 1).bound == pytest.approx(1.66, abs=0.01)


@pytest.mark.parametrize("delta", [1.01, 1.05])
def test_the_tank_is_proved_from_the_programs_minimiser_alone(delta):
    design = ld.synthesize(TANK, delta, against="each")
    assert design.gap < 0.001
    assert len(design.history) + design.history.other_subproblems < 60


@pytest.mark.usefixtures("few_starts")
@pytest.mark.parametrize("seed", range(3))
def test_no_bound_exceeds_the_loss_of_a_verified_design(seed):
    plant, delta = needy_plant(seed, 3, 1 + seed, 2), [1.05, 1.3, 1.02][seed]
    ways = [{}, {"order": 2, "seed": seed}, {"method": "nlp", "order": 2, "restarts": 1}]
    designs = [ld.synthesize(plant, delta, against="each", effort=0, **x) for x in ways]
    assert all(x.verify() for x in designs)
    proof = tree.prove(channels_of(plant), delta, 5)
    assert designs[0].lower_bound <= proof.bound <= min(x.loss for x in designs)


def test_more_effort_never_lowers_the_bound_and_shows_a_bar(proved, capsys):
    design = ld.synthesize(TANK, 1.02, against="each", effort=0)
    assert design.gap == pytest.approx(0.37, abs=0.01)
    assert not design.certificate.tree
    assert "effort" in str(design)
    partly = design.tighten_bound(0.005)
    assert partly.verify()
    assert partly.tighten_bound(0.001) == partly
    assert not capsys.readouterr().err
    fully = partly.tighten_bound(progress=True)
    assert "proving" in capsys.readouterr().err
    assert design.lower_bound <= partly.lower_bound < fully.lower_bound
    assert (fully.detector, fully.optimal) == (design.detector, True)
    with pytest.raises(ld.ArgumentError) as error:
        design.tighten_bound(1000)
    assert error.value.subject == "effort"


def test_a_search_over_delta_proves_the_design_that_it_returns():
    design = ld.synthesize_for_loss(TANK, 3, against="each")
    assert design.gap < 0.001
    assert design.verify()


def test_the_saved_proof_is_checked_again_without_a_solver(proved, tmp_path, monkeypatch):
    monkeypatch.setattr("cvxpy.Problem.solve", None)
    proved.save(path := tmp_path / "design.json")
    assert ld.load_design(path) == proved
    content = json.loads(path.read_text())
    del content["certificate"]["tree"]
    path.write_text(json.dumps(content))
    with pytest.raises(ld.LMIDesignError, match="lower bound is as stated"):
        ld.load_design(path)


def test_a_tree_that_was_saved_elsewhere_still_proves_its_bound():
    """The multipliers are not saved, so a change to their choice must not weaken any old proof."""
    design = ld.load_design(Path(__file__).parents[1] / "data" / "design_with_tree.json")
    bound = tree.proved_by(design.certificate.tree, channels_of(design.plant), design.delta)
    assert bound == pytest.approx(design.lower_bound, rel=2e-5)
    assert {CHART, FIRST_ENTRY} <= {(int(x) - 1) % AXES for x in design.certificate.tree.split()}
    assert not replace(design, certificate=replace(design.certificate, tree="")).verify(
        raise_on_failure=False
    )


def test_a_tree_proves_the_same_in_other_coordinates(proved):
    T = np.random.default_rng(0).standard_normal((4, 4))
    back = np.linalg.inv(T)
    changed = {"A": T @ TANK.A @ back, "B": T @ TANK.B, "C": TANK.C @ back}
    other = replace(TANK, **changed, Q=T @ TANK.Q @ T.T, W=back.T @ TANK.W @ back)
    bound = tree.proved_by(proved.certificate.tree, channels_of(other), 1.02)
    assert proved.lower_bound < bound < proved.lower_bound * 1.00002


def test_a_tree_that_does_not_cover_every_generator_proves_nothing(proved):
    channels, words = channels_of(TANK), proved.certificate.tree.split()
    by_angle, by_chart = 1 + ANGLE, 1 + CHART
    assert tree.proved_by(f"{by_angle} 0 0", channels, 1.02) > 0
    for text in (
        " ".join(words[:-1]),
        "",
        "0",
        "1 0 x",
        f"{1 + len(channels) * AXES} 0 0",
        f"{by_angle} {by_chart} 0 {by_chart} 0 0 0",  # a second choice of the largest entry
        f"{by_angle} " + f"{by_angle} 0 " * 31 + "0 0",  # finer than a cell can hold
    ):
        assert tree.proved_by(text, channels, 1.02) == 0
    # Nothing is asked of a subset that grows without a generator.
    unstable = channels_of(ld.Plant([[2, 1], [0, 2]], [[0], [1]], [[1, 0]]))
    assert unstable[0].natural_growth > 1.02
    assert tree.proved_by(f"{by_angle} 0 0", unstable, 1.02) == 0


def test_a_node_holds_no_more_subsets_than_it_has_places():
    space = Space(channels_of(needy_plant(0, 3, 1, 7, "stable")), 9.0)
    node, angle = space.root(), np.array([ANGLE])
    for subset in np.arange(node.size)[:, None]:
        assert space.can_cut(node, subset, angle)
        node = space.cut(node, subset, angle)[0][:1]
    assert not space.can_cut(node, np.array([7]), angle)


def test_a_bound_above_the_loss_is_never_stated(proved):
    with pytest.raises(ld.NumericalError, match="effort=0"):
        ld.design.result.with_proof(proved, tree.Proof(proved.loss * 1.001, "0"))
