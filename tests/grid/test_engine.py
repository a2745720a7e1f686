"""The native libraries: threads, memory, other users of the solver, and models that would crash the engine."""

import os
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import mip
import pytest

import gridmend
from gridmend.demo.generator import Size, write_system
from gridmend.errors import SolverError
from tests.models.mill import CASES, mill
from tests.support import GRIDMEND

MILL = CASES / "any_extension/model.txt"


def test_a_grid_works_in_a_new_thread_after_the_environment_has_grown(monkeypatch):
    """The engine's runtime reads the environment's old address in each new thread."""
    loaded_here = gridmend.load_case(MILL)
    for number in range(3000):
        monkeypatch.setenv(f"FILLER_{number}", "x" * 100)
    for grid in (lambda: loaded_here, lambda: gridmend.load_case(MILL)):
        with ThreadPoolExecutor(1) as thread:
            assert thread.submit(lambda grid=grid: grid().plan("Line.a12").restored_kw).result() == 500


GROWTH = """
import gc, sys, psutil, gridmend
case, closing, kept = sys.argv[1], sys.argv[2] == "True", []

def growth(count, keep):
    before = psutil.Process().memory_info().rss
    for _ in range(count):
        grid = gridmend.load_case(case)
        kept.extend([grid] if keep or closing else [])
        if closing and not keep:
            grid.close()
    gc.collect()
    return psutil.Process().memory_info().rss - before

growth(3, keep=False)
print(growth(15, keep=False), growth(15, keep=True))
"""


@pytest.mark.parametrize("closing", [True, False])
def test_a_grid_gives_its_memory_back(tmp_path, closing):
    """In a new process, since memory that other tests have freed would hide any growth."""
    command = [sys.executable, "-c", GROWTH, write_system(tmp_path, Size(4, 100), seed=1), str(closing)]
    let_go, kept = map(int, subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())
    assert let_go < kept / 3


def test_a_closed_grid_says_so():
    with gridmend.load_case(MILL) as grid:
        plan = grid.plan("Line.a12")
    assert plan.to_dict()["restored_kw"] == 500
    with pytest.raises(gridmend.InputError, match="closed"):
        grid.plan("Line.a12")


def test_the_callers_own_solve_with_more_threads_changes_no_plan(tmp_path):
    grid = gridmend.load_case(write_system(tmp_path, Size(3, 40), seed=1))
    fault = max(
        (name for name in grid.sections[3:] if name.startswith("Line.")), key=lambda name: grid.plan(name).operations
    )
    before = grid.plan(fault).steps
    theirs = mip.Model(sense=mip.MAXIMIZE, solver_name=mip.HIGHS)
    theirs.verbose = 0
    theirs.solver._set_int_option_value("threads", 4)
    theirs.objective = theirs.add_var(ub=3.5, var_type=mip.INTEGER)
    for _ in range(2):
        assert (theirs.optimize(), grid.plan(fault).steps) == (mip.OptimizationStatus.OPTIMAL, before)


def test_an_installed_highspy_is_never_used(tmp_path):
    (tmp_path / "highspy").mkdir()
    (tmp_path / "highspy/__init__.py").write_text("raise SystemExit('highspy was imported')")
    command, environment = [*GRIDMEND, "plan", MILL, "--fault=Line.a12"], os.environ | {"PYTHONPATH": str(tmp_path)}
    assert "Restored: 500 of 800 kW" in subprocess.run(command, env=environment, capture_output=True, text=True).stdout


def test_a_solver_failure_is_an_error(monkeypatch):
    monkeypatch.setattr(mip.Model, "optimize", lambda *_, **__: mip.OptimizationStatus.ERROR)
    with pytest.raises(SolverError):
        gridmend.load_case(MILL).plan("Line.a12")


@pytest.mark.parametrize(
    "line",
    [
        "New Loadshape.x npts=2000000000 mult=[1 2]",
        "New Loadshape.x 2e9",
        "New XYCurve.x np=(50000 40000 *)",
        "New Line.x bus1=a4 bus2=x ph=100000",
        "New Transformer.x windings=90000",
        "Line.a12.phases=70000",
        "New LineCode.x nphases=60000",
        "New LineGeometry.x cond=1500000000",
        "New LineGeometry.x nconds=99999999",
        "New Capacitor.x bus1=a4 numsteps=2000000000",
        "New Spectrum.x numharm=2000000000",
        "BatchEdit Load..* phases=90000",
    ],
)
def test_a_huge_array_is_refused_under_a_memory_cap(tmp_path, line):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))

    run = subprocess.run([*GRIDMEND, "check", mill(tmp_path, line)], preexec_fn=cap, capture_output=True, text=True)
    assert (run.returncode, "model.dss: line 15" in run.stderr, "limit" in run.stderr) == (2, True, True), run.stderr


def test_a_meter_with_no_element_is_refused(tmp_path):
    with pytest.raises(gridmend.InputError, match=r"line 15: EnergyMeter\.m needs an element"):
        gridmend.load_case(mill(tmp_path, "New EnergyMeter.m option=[E]"))
    assert gridmend.load_case(mill(tmp_path, "New EnergyMeter.m\n~ element=Line.cb_a")).sections
