"""python-fido2's own device tests, unmodified. Their controller pulls the plug and touches the key."""

import collections
import re
from xml.etree import ElementTree

import pytest
from support import ROOT
from support.web import serving

SUITE = ROOT / "target/python-fido2"


@pytest.mark.parametrize("profile", ["generic", pytest.param("yubikey5", marks=pytest.mark.slow)])
def test_the_suite_passes_as_the_manual_says(user, plug, reachable, profile):
    assert (SUITE / "tests/device").is_dir(), "python-fido2's tests are missing: run scripts/setup"
    device = plug("--profile", profile)
    user("fault", "add", "touch-manual")

    def control(path, _body):
        if path.endswith("/power/off"):
            device.unplug()
        elif path.endswith("/power/on"):
            device.plug_in()
            user("fault", "add", "touch-manual")
        elif path.endswith("/touch/on"):
            user("touch")
        return "ok"

    with serving(control) as port:
        options = ["--controller", f"http://127.0.0.1:{port}", "--junitxml", "suite.xml", "--tb=short"]
        user.execute(user.python, "-m", "pytest", reachable(SUITE) / "tests/device", *options, timeout=280)

    cases = list(ElementTree.parse(user.folder / "suite.xml").iter("testcase"))
    skips = collections.Counter(skip.get("message") for case in cases for skip in case.iter("skipped"))
    passed = len(cases) - skips.total()
    assert passed >= {"generic": 60, "yubikey5": 54}[profile], skips

    table = (ROOT / "docs/contributing/robustness.md").read_text().split("\n| Cases |")[1]
    column = ["generic", "yubikey5"].index(profile)
    counts = [int(row[column]) for row in re.findall(r"\| (\d+) \| (\d+) \|$", table, re.MULTILINE)]
    assert (counts[0], sum(counts[1:])) == (passed, skips.total()), skips
