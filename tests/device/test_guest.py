"""Runs guest/, which is what only real uhid proves, under one boot of scripts/with-uhid."""

import ast
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from support import ROOT

WITH_UHID = ROOT / "scripts/with-uhid"
GUEST = Path(__file__).parent / "guest"
SECONDS = 900
TESTS = [
    f"{path.stem}::{node.name}"
    for path in sorted(GUEST.glob("guest_*.py"))
    for node in ast.parse(path.read_text()).body
    if isinstance(node, ast.FunctionDef) and node.name.startswith("test_")
]


@pytest.fixture(scope="module")
def report(request, binary, tmp_path_factory):
    """The guest's JUnit report, for those of its tests that were selected."""
    chosen = [item.callspec.params["name"] for item in request.session.items if "report" in item.fixturenames]
    out = tmp_path_factory.mktemp("guest")
    inner = [sys.executable, "-m", "pytest", "-v", "--durations=0", "--timeout=600", f"--sk-soft={binary}"]
    inner += [f"{GUEST}/{name.replace('::', '.py::')}" for name in chosen]
    script = 'exec "$@" --junitxml "$GUEST_OUT/junit.xml"'
    command = [WITH_UHID, "--out", out, "--timeout", str(SECONDS), "sh", "-c", script, "-", *inner]
    with (out / "log").open("w") as log:
        status = subprocess.run(command, cwd=ROOT, stdout=log, stderr=log).returncode
    assert status in (0, 1), f"the guest did not finish its tests:\n{(out / 'log').read_text()}"
    return ElementTree.parse(out / "junit.xml")


@pytest.mark.slow
@pytest.mark.timeout(SECONDS + 600)
@pytest.mark.parametrize("name", TESTS)
def test_in_guest(report, name):
    module, function = name.split("::")
    cases = [
        case
        for case in report.iter("testcase")
        if case.get("classname").endswith(module) and case.get("name").partition("[")[0] == function
    ]
    assert cases, "the guest did not run it"
    if problems := [
        part.text for case in cases for part in case if part.tag in ("failure", "error", "skipped")
    ]:
        pytest.fail("\n".join(problems), pytrace=False)


def test_a_guest_that_runs_out_of_time_is_a_failure():
    result = subprocess.run([WITH_UHID, "--timeout", "1", "sleep", "60"], capture_output=True, text=True)
    assert result.returncode == 125
    assert "did not finish within 1 s" in result.stderr
