"""A fit of the noise is not misled by spikes, sentinels or steps."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design._display import rows_text, spans
from lmi_design.cli.entry import main
from lmi_design.field.log import checked_log
from lmi_design.field.noise_fit import noise_fit
from lmi_design.field.outliers import bursts, quanta, wild_samples

BLANK = ordinary.model(Q=1, R=1)
QUIET = ordinary.run(3000, events=False)[:2]


@pytest.mark.parametrize(
    ("column", "rows", "value", "named"),
    [
        (1, [1500], -9999, "row 1500"),
        (1, [0], -9999, "row 0"),
        (1, [2999], 0, "row 2999"),
        (1, [700, 701, 1900], [63, 65, 57], "rows 700 to 701 and 1900"),
        (1, range(1000, 1200), 32767, "rows 1000 to 1199"),
        (1, range(30), -9999, "rows 0 to 29"),
        (0, [1500], -9999, "row 1500"),
    ],
)
def test_a_sentinel_or_a_spike_is_named_and_leaves_the_fit_alone(column, rows, value, named):
    signals = np.array(QUIET)
    signals[column, rows] = value
    with pytest.warns(UserWarning, match=f"set aside {named} as spikes or sentinels"):
        fitted = ld.fit_noise(BLANK, *signals)
    assert fitted.R.item() == pytest.approx(0.01, rel=0.1)
    assert fitted.Q[0, 0] == pytest.approx(1e-3, rel=0.35)


def test_nothing_is_set_aside_from_a_quiet_log_or_for_pulses_that_the_model_predicts():
    plant, rng = ld.Plant(0, 1, 1, Q=1e-4, R=1e-4), np.random.default_rng(0)
    u = 1.0 * (rng.random(2000) < 0.02)
    y = np.append(0, u[:-1]) + rng.normal(0, 0.014, 2000)
    assert wild_samples(y[:, None]).any()
    with warnings.catch_warnings(action="error"):
        ld.fit_noise(BLANK, *QUIET)
        ld.fit_noise(plant, u, y)


def test_steps_leave_the_quiet_noise_and_raise_the_drift():
    u, y, _ = ordinary.run(6000, events=False, load=lambda t: 3 * (t // 600 % 2))
    with pytest.warns(UserWarning, match="as steps or other transients") as caught:
        fitted = ld.fit_noise(BLANK, u, y)
    named = re.findall(r"(\d+) to (\d+)", str(caught[0].message))
    assert all(int(a) <= 600 * (i + 1) + 2 < int(b) < int(a) + 90 for i, (a, b) in enumerate(named))
    assert len(named) == 8
    assert fitted.R.item() == pytest.approx(0.01, rel=0.06)
    assert fitted.Q[0, 0] == pytest.approx(1e-3, rel=0.2)
    # As a walk, these steps have a variance of 9 / 600 per sample.
    assert 0.05 * 9 / 600 < fitted.drift.item() < 0.5 * 9 / 600
    assert ld.check_log(fitted, u, y).worst_window < 40
    assert ld.check_log(replace(fitted, drift=1e-6), u, y).worst_window > 80


def test_a_quantised_sensor_keeps_the_variance_of_its_rounding():
    u, y, _ = ordinary.run(4000, events=False, quantum=1, load=lambda t: 2 * (t > 2000))
    assert quanta(y[:, None]) == [1]
    assert quanta(QUIET[1][:, None]) == [0]
    with warnings.catch_warnings(action="ignore"):
        assert ld.fit_noise(BLANK, u, y).R.item() >= 1 / 12.001


def test_a_burst_runs_from_its_first_large_sample_until_the_statistic_is_calm():
    g = np.random.default_rng(0).chisquare(1, 5000)
    assert not bursts(g, 1).any()
    g[1000], g[2000:2040], g[4990:] = 1e200, 6, 30
    (first, second, third) = spans(bursts(g, 1))
    assert first == (1000, 1000)
    assert 1984 <= second[0] <= 2000 < 2030 < second[1] < 2050
    assert 4975 <= third[0] <= 4990 < third[1] == 4999
    assert rows_text(np.arange(100) % 10 == 0).endswith("60, 70 and 2 more stretches")


def test_the_command_names_the_rows(tmp_path, capsys):
    rows = np.column_stack(QUIET)
    rows[77, 1] = -9999
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",")
    ld.save_plant(BLANK, tmp_path / "p.json")
    line = ["fit", str(tmp_path / "p.json"), str(tmp_path / "log.csv"), "-u", "0", "-y", "1"]
    assert main(line) == 0
    assert "row 77 as spikes" in capsys.readouterr().out
    assert main([*line, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["set_aside"] == {"spikes": [[77, 77]], "steps": []}


def test_the_quick_fit_is_close_to_the_exact_one():
    exact = ordinary.synthesized().plant
    model, log = checked_log(ordinary.model(), *ordinary.logged())
    quick = noise_fit(model, *log, "auto", lambda _: None, quick=True).plant
    assert pytest.approx(exact.R, rel=0.05) == quick.R
    assert pytest.approx(exact.kalman.H, rel=0.05) == quick.kalman.H
