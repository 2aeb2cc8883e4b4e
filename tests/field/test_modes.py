"""Logs with a mode column, and logs from another loop."""

import json
from pathlib import Path

import numpy as np
import ordinary
import pytest

import lmi_design as ld
from lmi_design.cli.entry import main
from lmi_design.field.log import with_names

COLUMNS = {"u": "heater", "y": "temperature", "time": "time"}


def save(path, u, y, modes=None, names="heater,temperature"):
    modes = ["AUTO"] * len(u) if modes is None else modes
    rows = (
        f"{t},{a:.4f},{b:.4f},{mode}"
        for t, (a, b, mode) in enumerate(zip(u, y, modes, strict=True))
    )
    Path(path).write_text("\n".join([f"time,{names},mode", *rows]))
    return str(path)


@pytest.fixture
def with_shutdown(tmp_path):
    """Two runs, between which the plant is shut down and its sensor is taken out."""
    first, second = ordinary.logged(seed=1, steps=2000), ordinary.logged(seed=2, steps=2000)
    u, y = (
        np.concatenate([a, np.full(300, x), b])
        for a, x, b in zip(first, (0, 21), second, strict=True)
    )
    return save(
        tmp_path / "log.csv",
        u,
        y,
        ["Auto"] * 2000 + ["MAN"] * 100 + ["Shutdown"] * 200 + ["CAS"] * 2000,
    )


def test_rows_that_are_not_in_automatic_are_left_out_everywhere(with_shutdown):
    design, whole = ordinary.commissioned(), ld.load_log(with_shutdown, **COLUMNS)
    log = ld.load_log(with_shutdown, **COLUMNS, mode="mode")
    assert (log.skip, log.input_names, log.u.shape) == (((2000, 2299),), ("heater",), (4300, 1))
    assert len(ld.check_log(design, *whole).detections)
    flags = np.isin(range(4300), range(2000, 2300))
    for signals, skip in ((log, log.skip), (whole, flags)):
        check = ld.check_log(design, *signals, skip=skip)
        assert (len(check.detections), check.missing.sum()) == (0, 0)
        assert ld.identify(*signals, dt=1, skip=skip).gains.item() == pytest.approx(2, rel=0.1)


def test_the_commands_take_the_column(with_shutdown, tmp_path, capsys):
    ordinary.commissioned().save(path := str(tmp_path / "design.json"))
    flags = [with_shutdown, "-u", "heater", "-y", "temperature", "--time", "time", "--json"]

    def run(*words):
        assert main([*words, *flags, "--mode", "mode", "--automatic", "auto", "cas"]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("check", path)["detections"] == []
    assert run("identify")["gains"][0][0] == pytest.approx(2, rel=0.1)
    assert run("calibrate", path)["calibration"]["conditions"]["lost_share"] == 0
    assert main(["calibrate", path, *flags]) == 1


@pytest.mark.parametrize(
    ("modes", "automatic", "skip"),
    [
        (["1", "1.0", "0", "2", "1"], 1, ((2, 3),)),
        (["AUTO", "", "MAN", "", "AUTO"], None, ((2, 3),)),
        (["", "remote", "local", "remote", "remote"], "Remote", ((0, 0), (2, 2))),
    ],
)
def test_modes_are_words_or_numbers_and_hold_until_they_change(tmp_path, modes, automatic, skip):
    path = save(tmp_path / "log.csv", range(5), range(5), modes)
    assert ld.load_log(path, **COLUMNS, mode="mode", automatic=automatic).skip == skip


@pytest.mark.parametrize(
    ("modes", "automatic"), [("01101", None), (["AUTO"] * 4 + ["remote"], None), ("01101", 7)]
)
def test_a_mode_is_never_guessed(tmp_path, modes, automatic):
    path = save(tmp_path / "log.csv", range(5), range(5), modes)
    with pytest.raises(ld.FileError) as caught:
        ld.load_log(path, **COLUMNS, mode="mode", automatic=automatic)
    assert "automatic" in caught.value.arguments


def test_a_log_from_another_loop_is_refused():
    design, (u, y) = ordinary.commissioned(), ordinary.logged(seed=1, steps=4000)
    for log in (ld.examples.heater_log(4000), (u, 100 * y), (100 - u, y), (u, np.roll(y, 1500))):
        with pytest.raises(ld.ArgumentError, match="another loop"):
            ld.calibrate(design, *(np.asarray(x) for x in log))
    u, y, _ = ordinary.run(1000, events=False)
    for function in (ld.calibrate, ld.check_log):
        with pytest.raises(ld.ArgumentError, match=r"another loop.*near 300"):
            function(design, u, y + 240)


def test_the_trial_need_not_have_the_mode_column(with_shutdown, tmp_path, monkeypatch):
    (trial := tmp_path / "trial.csv").write_text("time,heater,temperature\n0,1,2\n1,2,3\n")
    given = {}

    def stop(*args, **options):
        given.update(options)
        raise ld.ArgumentError("far enough")

    monkeypatch.setattr("lmi_design.cli.log_commands.commissioned", stop)
    flags = "-u heater -y temperature --time time --mode mode --range 0,100 --deadline 2min"
    main(
        [
            "commission",
            with_shutdown,
            *flags.split(),
            "--trial-log",
            str(trial),
            "-o",
            str(tmp_path / "a"),
        ]
    )
    assert (given["skip"], given["trial"].u.tolist()) == ([(2000, 2299)], [[1], [2]])


def test_other_names_are_taken_only_if_the_log_shows_the_same_plant(tmp_path, capsys):
    design, (u, y) = ordinary.commissioned(), ordinary.logged(seed=1, steps=4000)
    with_names(design, ("heater",), ("temperature",)).save(path := str(tmp_path / "design.json"))
    for gain, status in ((1, 0), (0.6, 1)):
        log = save(tmp_path / "b.csv", u, 60 + gain * (y - 60), names="valve,flow")
        assert main(["check", path, log, "-u", "valve", "-y", "flow", "--time", "time"]) == status
    assert "another loop" in capsys.readouterr().err
