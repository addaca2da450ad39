"""Snakemake's own flags, and what a terminal shows."""

import contextlib
import itertools
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import pyte
import pytest
from ase.build import bulk

from pwafqmc.pipeline import claims
from tests.projects import (
    SNAKEMAKE,
    make_project,
    relax_in_process,
    snakemake,
    stored,
    study_in_process,
    summary,
)


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    relax_in_process(folder := make_project(tmp_path_factory.mktemp("relaxed"), seed=None, max_steps=1))
    return folder


@pytest.fixture
def finished(relaxed, tmp_path):
    return shutil.copytree(relaxed, tmp_path / "copy")


@pytest.mark.parametrize("flags", [["-R", "afqmc"], ["--forceall"], ["--delete-all-output"]])
def test_a_forced_run_is_made_anew_beside_the_old(flags, finished):
    old, before = summary(finished), stored(finished)
    assert "would be set aside" in snakemake(finished, "-n", *flags) and stored(finished) == before
    snakemake(finished, *flags)
    if "--delete-all-output" in flags:
        assert (
            not (finished / "results/Si/summary.json").exists()
            and not (finished / "results/index.html").exists()
        )
        snakemake(finished)
    assert summary(finished)["lattice"]["a"]["value"] != old["lattice"]["a"]["value"]
    kept = finished / f"results/Si/runs/{old['run']}.old-1"
    assert len(list(kept.rglob("*.h5"))) == len(before) and (kept / "summary.json").exists()
    guide = finished / f"results/Si/runs/{old['run']}/lda_structure.h5"
    assert (stored(finished)[guide] == before[guide]) == ("-R" in flags)


@pytest.mark.parametrize("flags", [["--touch", "--forceall"], ["all", "no_such_target", "--forceall"]])
def test_forcing_sets_nothing_aside_if_nothing_will_be_computed(flags, finished):
    old, before = summary(finished), stored(finished)
    snakemake(finished, *flags, succeeds="--touch" in flags)
    assert summary(finished) == old and stored(finished) == before


def test_another_machines_run_is_left_alone_until_it_is_unlocked(finished):
    locks, before = finished / claims.LOCKS, stored(finished)
    locks.mkdir(parents=True)
    (locks / "a.claim").write_text(json.dumps(claims.Claim("login2", "another", 1, 0.0)._asdict()))
    (locks / "0.output.lock").write_text("results/Si/summary.json\n")
    output = snakemake(finished, "--delete-all-output", succeeds=False)
    assert output.count("error:") == 1 and "login2" in output and "--unlock" in output
    assert summary(finished) and stored(finished) == before and len(list(locks.iterdir())) == 2
    snakemake(finished, "--unlock")
    assert not list(locks.glob("*"))


def test_forcing_a_study_leaves_the_relaxation(finished):
    _, folder = study_in_process(finished, "backprop")
    before = stored(finished)
    snakemake(finished, "backprop", "-R", "afqmc")
    changed = {path for path, time in stored(finished).items() if before.get(path) != time}
    assert folder / "points/00/afqmc-0.h5" in changed and not any("runs" in path.parts for path in changed)


def test_graph_dry_run_and_report(finished, tmp_path):
    for folder in (finished, make_project(tmp_path / "new")):
        rules = set(re.findall(r'label = "(\w+)', snakemake(folder, "--rulegraph", command=SNAKEMAKE[:-2])))
        assert rules >= {
            "structure",
            "lda_structure",
            "trial",
            "afqmc",
            "kzk",
            "dense_lda",
            "core_correction",
            "fssd_step",
            "check",
            "summary",
        }
    assert re.search(r"Si: [\d.]+ .*core-hours", snakemake(tmp_path / "new", "-n"))
    snakemake(finished, "--report", "report.html")
    assert "relaxed.cif" in (finished / "report.html").read_text()


def screens_of(command, folder):
    """What a terminal shows after each line that it is sent, however the bytes arrive."""
    screen, (ours, theirs), sent = pyte.Screen(160, 40), pty.openpty(), b""
    stream, environment = pyte.ByteStream(screen), {**os.environ, "TERM": "xterm", "COLUMNS": "160"}
    with subprocess.Popen(command, cwd=folder, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        with contextlib.suppress(OSError):  # how a terminal says that it was closed
            while chunk := os.read(ours, 4096):
                sent += chunk
    os.close(ours)
    assert process.returncode == 0, sent
    for piece in sent.splitlines(keepends=True):
        stream.feed(piece)
        yield [line.rstrip() for line in screen.display if line.strip()]


def test_live_lines_stand_together_below_what_scrolls(tmp_path):
    program = """if True:
        import sys
        from pwafqmc.pipeline.terminal import MARK, live_lines
        with live_lines():
            for line in ("|A|A one", "|B|B one", "|A|A two", "news", "|A|", "|B|B two"):
                print(line.replace("|", MARK), file=sys.stderr, flush=True)
    """
    screens = list(screens_of([sys.executable, "-c", program], tmp_path))
    expected = [["A one", "B one"], ["A two", "B one"], ["news", "A two", "B one"], ["news", "B two"]]
    assert [shown for shown, _ in itertools.groupby(s for s in screens if s in expected)] == expected
    assert screens[-1] == ["news"]


def test_a_terminal_has_one_live_line_for_each_material(tmp_path):
    """On one core, the smaller cell is published before the other begins."""
    make_project(make_project(tmp_path, "[red]A"), "B", bulk("Si", a=5.4), max_steps=2)
    seen = set()
    for shown in screens_of(SNAKEMAKE, tmp_path):
        live = [line.split()[0].rstrip(":") for line in shown if re.search(r"step \d|degrees", line)]
        assert len(set(live)) == len(live) and "force error" not in "".join(shown)
        seen.update(live)
    results = [line.split(":")[0] for line in shown if "Fd-3m, a = " in line]
    assert not live and seen == set(results) and results == ["[red]A", "B"]
    published = (tmp_path / "results/[red]A/summary.json").stat().st_mtime_ns
    assert published <= next(tmp_path.glob("results/B/**/structure.h5")).stat().st_mtime_ns
    log = next(tmp_path.glob("results/B/**/0001/logs/afqmc-0.log")).read_text()
    assert "step 1" in log and "\x1f" not in log
