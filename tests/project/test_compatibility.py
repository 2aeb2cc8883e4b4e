"""Programs and pickles from a release keep working. The files in data/ are never regenerated."""

import json
import pickle
import subprocess
import sys
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import released

import lmi_design as ld
from lmi_design.cli import main
from lmi_design.cli.arguments import build_parser

DATA = Path(__file__).parents[1] / "data"
RELEASES = {x.stem: json.loads(x.read_text()) for x in sorted(DATA.glob("released*.json"))}
RULE = asdict(ld.Rule())


def each(part):
    return [(release, name) for release in RELEASES for name in RELEASES[release][part]]


def without_rule_fields(old, new):
    """A rule's keyword may now be taken by **overrides, and its default comes from Rule."""
    if not any(x[0] in ("rule", "mean_steps") for x in new):
        return old, new
    named = {x[0]: x for x in new}
    for name, kind, default in (x for x in old if x[0] in RULE and x != named.get(x[0])):
        assert default in (None, "None", repr(RULE[name]))
        if name in named:
            assert named[name][1:] == [kind, "None"]
        else:
            assert (kind, new[-1][1]) == ("KEYWORD_ONLY", "VAR_KEYWORD")
        named[name] = [name, kind, default]
    return old, list(named.values())


@pytest.mark.parametrize(("release", "name"), each("surface"))
def test_a_released_call_still_binds_alike(release, name, surface):
    old, new = RELEASES[release]["surface"][name] or [], surface[name] or []
    old, new = without_rule_fields(old, new)
    required = [x[0] for x in old if x[2] is None]
    new = [[*x[:2], None] if x[0] in required else x for x in new]  # a default may be added
    assert [x for x in old if x not in new] == []
    positional = [x for x in old if x[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert all(x[2] is not None or x[1].startswith("VAR") for x in new if x not in old)


@pytest.fixture(scope="module")
def surface():
    return released.surface()


@pytest.mark.parametrize(("release", "module"), each("modules"))
def test_public_names_stay_in_the_module_that_defined_them(release, module):
    found = import_module(module)
    for name in set(RELEASES[release]["modules"][module].split()) & set(ld.__all__):
        if (module, name) != ("lmi_design.reporting.operation", "quiet_operation"):  # a namesake
            assert getattr(found, name) is getattr(ld, name)
    assert not hasattr(found, "no_such_name")


def test_old_paths_work_as_the_first_import():
    code = (
        "from lmi_design.plant import Plant; from lmi_design.design import *; "
        "import lmi_design.synthesis.questions as q, lmi_design; "
        "assert lmi_design.monitor.Monitor is lmi_design.Monitor and Design and q.tradeoff"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_keep_their_defaults_and_choices(release):
    now = released.flags(build_parser())
    for command, flags in RELEASES[release]["flags"].items():
        for flag, (default, choices) in flags.items():
            field = flag.lstrip("-").replace("-", "_")
            if now[command][flag][0] != default:  # None tells that a flag was left out
                meant = RULE | {"attack": "replay", "record": ld.ReplayAttack().record}
                assert (now[command][flag][0], default) == ("None", repr(meant[field]))
            assert set(now[command][flag][1]) >= set(choices)


@pytest.mark.parametrize("release", RELEASES)
def test_released_json_keys_are_printed(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log = np.column_stack([np.arange(3000), *ld.examples.heater_log(3000)])
    np.savetxt("log.csv", log, delimiter=",", header="t,u,y", comments="")
    for line, keys in RELEASES[release]["json_keys"].items():
        assert main([*line.split(), "--json"]) == 0
        printed = json.loads(capsys.readouterr().out)
        for outer, _, inner in (key.partition(".") for key in keys):
            value = printed[outer]
            assert not inner or inner in (value[0] if isinstance(value, list) else value)


def test_released_pickles_load_and_work():
    old = pickle.loads((DATA / "released.pickle").read_bytes())
    design = old["design"]
    assert design.verify()
    assert "709.33" in str(design)
    assert ld.synthesize(design.plant, 1.03).loss == pytest.approx(design.loss)
    assert ld.margins(design).rows() == old["margins"].rows()
    np.testing.assert_allclose(old["monitor"].step(0.3).u, old["next_sample"].u)
    assert old["monitor"].generator_on
    old["monitor"].reset()
    assert old["result"].summary(2, 5) == old["summary"]
    assert "2 runs of 8 steps" in str(old["result"])
    np.testing.assert_allclose(old["result"].peaks(2, 5).state, old["peaks"].state)
    assert ld.simulate(old["watermark"], attack=old["attack"], steps=2, runs=2).cost > 0
    assert old["error"].proved


def test_pickles_of_the_second_release_load_and_work():
    old = pickle.loads((DATA / "released_ef272f4.pickle").read_bytes())
    assert old["design"].verify()
    for y, expected in zip(([6, 6], None), old["next_samples"], strict=True):
        np.testing.assert_allclose(np.hstack(old["monitor"].step(y)), np.hstack(expected))
    old["monitor"].reset()
    assert [old["monitor"].step(None).detected for _ in range(3)] == [False, False, True]
    assert old["monitor"].rule.matched
    assert ld.Monitor(old["design"], rule=old["monitor"].rule).matched_threshold == pytest.approx(
        old["monitor"].matched_threshold, rel=1e-3
    )
    assert (old["check"].rule.test, old["check"].rule.mean_steps) == ("matched", 1e4)
    assert "A log of 60 steps" in str(old["check"])
    assert old["result"].summary(2, 5) == old["summary"]
    np.testing.assert_allclose(old["result"].peaks(2, 5).state, old["peaks"].state)
    assert "informed forgery" in str(old["informed"])


def test_pickles_of_the_third_release_go_on_as_they_did():
    old = pickle.loads((DATA / "released_4e395fa.pickle").read_bytes())
    for monitor, command, expected in old["monitors"]:
        y, steps = 50.1 if command else [0.1, 0.1], []
        for t in range(140):
            sample = monitor.step(None if t % 9 == 8 else y, **command)
            steps.append(np.hstack([*sample, monitor.matched_statistic or 0]))
        np.testing.assert_allclose(steps[::10], expected, rtol=1e-7, atol=1e-9)
    for result, expected in old["results"]:
        np.testing.assert_allclose(result.movement(), expected, rtol=1e-7)
    assert old["design"].verify()
    assert old["design"].calibration.rule == old["check"].rule
    assert old["check"].needs_trial
    assert str(old["check"])
    assert str(old["worst"])
    assert (old["log"].dt, old["error"].probe) == (1, {0: 1})


def test_a_released_plant_file_opens_whole():
    plant, tank = ld.load_plant(DATA / "plant_ef272f4.json"), ld.examples.quadruple_tank()
    np.testing.assert_allclose(plant.A, tank.A, atol=1e-12)
    assert (plant.dt, plant.u0[1], plant.y0[1], plant.drift[1, 1]) == (8, 3, 6, 1e-3)


def test_a_released_result_says_to_simulate_again_where_it_cannot_repeat_its_runs():
    old = pickle.loads((DATA / "released_ef272f4.pickle").read_bytes())
    with pytest.raises(ld.ArgumentError, match="Simulate again"):
        old["informed"].peaks()
