"""A command writes all of its files or none, and never over one of its inputs."""

import errno
import itertools
import os

import pytest

import lmi_design as ld
from lmi_design.cli import main
from lmi_design.files import saving


@pytest.fixture
def home(tmp_path, monkeypatch, motor_design):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    motor_design.save("d.json")
    ld.save_plant(motor_design.plant, "p.json")
    (tmp_path / "log.csv").write_text("u,y\n1,2\n")
    return tmp_path


def contents(folder):
    return {x: x.read_bytes() if x.is_file() else None for x in folder.rglob("*")}


def failing(monkeypatch, name, after, error):
    """Make one call of a function of os fail."""
    calls, works = itertools.count(), getattr(os, name)

    def function(*arguments):
        if next(calls) == after:
            raise error
        return works(*arguments)

    monkeypatch.setattr(os, name, function)


@pytest.mark.parametrize("way", ["~/{}", "sub/../{}", "link.json", "hard.json", "linked/{}"])
@pytest.mark.parametrize(
    ("command", "source"),
    [
        ("report d.json", "d.json"),
        ("report ~/d.json --log log.csv -u u -y y", "log.csv"),
        ("synthesize ~/p.json --delta 1.03", "p.json"),
        ("fit p.json log.csv -u u -y y", "p.json"),
        ("calibrate d.json log.csv -u u -y y", "log.csv"),
    ],
)
def test_an_input_is_never_replaced(home, capsys, command, source, way):
    (home / "sub").mkdir()
    (home / "link.json").symlink_to(source)
    (home / "hard.json").hardlink_to(source)
    (home / "linked").symlink_to(home)
    before = contents(home)
    assert main([*command.split(), f"--output={way.format(source)}"]) == 1
    assert "is the input file" in capsys.readouterr().err
    assert contents(home) == before


def test_another_design_is_not_replaced_by_a_report_or_a_plant(home, capsys, motor_design):
    motor_design.save("other.json")
    for command in ("report d.json", "identify log.csv -u u -y y"):
        assert main([*command.split(), "-o", "other.json"]) == 1
        assert "holds a design" in capsys.readouterr().err
    assert ld.load_design("other.json") == motor_design


def test_commission_keeps_an_input_that_lies_in_its_folder(home, capsys):
    (home / "p.json").rename("design.json")
    words = "commission log.csv -u u -y y --range 0,9 --deadline 9 --plant design.json --overwrite"
    assert main([*words.split(), "--output=~"]) == 1
    assert "is the input file" in capsys.readouterr().err


def test_a_link_is_written_through_and_a_loop_of_links_is_named(home, motor_design):
    (home / "link.json").symlink_to("new.json")
    assert main(["synthesize", "p.json", "--delta", "1.03", "--output=~/link.json"]) == 0
    assert (home / "link.json").is_symlink()
    assert ld.load_design("new.json").verify()
    (home / "loop.json").symlink_to("loop.json")
    with pytest.raises(ld.FileError, match=r"loop\.json"):
        motor_design.save("loop.json")


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("step", "after"), [("fsync", 0), ("fsync", 3), ("replace", 1), ("replace", 4)]
)
@pytest.mark.parametrize("folder", ["old", "new/deep"])
def test_an_export_that_fails_changes_nothing(
    home, monkeypatch, motor_design, error, step, after, folder
):
    ld.export_c(motor_design, "old", name="m")
    (home / "old" / "m_step.m").unlink()
    before = contents(home)
    failing(monkeypatch, step, after, error)
    with pytest.raises(ld.FileError if isinstance(error, OSError) else KeyboardInterrupt):
        ld.export_c(motor_design, folder, name="m", precision="single")
    assert contents(home) == before


def test_at_no_moment_do_old_and_new_files_stand_together(home, monkeypatch):
    def write(text):
        with saving.all_or_none():
            for name in "abc":
                saving.write_atomically(name, lambda file: file.write(text))

    def watched(*paths, works=os.replace):
        works(*paths)
        assert len({x.read_bytes() for x in home.glob("[abc]")}) <= 1

    write(b"old")
    monkeypatch.setattr(os, "replace", watched)
    write(b"new")
    assert [x.read_bytes() for x in home.glob("[abc.]*") if x.suffix != ".json"] == [b"new"] * 3
    with pytest.raises(ld.FileError, match="same file"), saving.all_or_none():
        [saving.write_json(x, {}) for x in ("e", "~/e")]


@pytest.mark.usefixtures("usual_delta")
@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("identify -o m.json --plot m.png", 2),
        ("commission --range 0,100 --deadline 240s -o guard", 7),
    ],
)
def test_a_full_disk_at_the_last_file_leaves_none(home, monkeypatch, capsys, command, files):
    rows = zip(*(x.ravel() for x in ld.examples.heater_log()), strict=True)
    (home / "log.csv").write_text("u,y\n" + "".join(f"{u},{y}\n" for u, y in rows))
    monkeypatch.setattr(
        "lmi_design.cli.log_commands.write_page", lambda _, path, **__: saving.write_json(path, {})
    )
    before = contents(home)
    failing(monkeypatch, "fsync", files - 1, OSError(errno.ENOSPC, "No space left"))
    name, *flags = command.split()
    assert main([name, "log.csv", "-u", "u", "-y", "y", "--dt", "1", *flags]) == 1
    assert "No space left" in capsys.readouterr().err
    assert contents(home) == before


def test_old_files_that_cannot_be_put_back_are_named(home, monkeypatch, motor_design):
    paths, works = ld.export_c(motor_design, "code", name="m"), os.replace

    def only_aside(source, target):
        if (target.suffix != ".old" and target.name != "m.h") or source.suffix == ".old":
            raise OSError(errno.EIO, "Input/output error")
        works(source, target)

    monkeypatch.setattr(os, "replace", only_aside)
    with pytest.raises(ld.FileError, match=r"end in \.old"):
        ld.export_c(motor_design, "code", name="m")
    assert {x.stem.split(".", 2)[2] for x in (home / "code").iterdir()} == {x.name for x in paths}


def test_a_name_that_is_too_long_is_refused(home, capsys):
    assert main(["synthesize", "p.json", "--delta", "1.03", "-o", "x" * 300 + ".json"]) == 1
    assert main(["identify", "log.csv", "-u", "u", "-y", "y", "--plot", "x" * 300 + ".png"]) == 1
    assert "cannot be written" in capsys.readouterr().err
