"""python-fido2's own device tests, unmodified. Their controller pulls the plug and touches the key."""

import collections
import re
from xml.etree import ElementTree

from support import ROOT
from support.web import serving

SUITE = ROOT / "target/python-fido2"


def test_the_suite_passes_as_the_manual_says(user, plug, reachable):
    assert (SUITE / "tests/device").is_dir(), "python-fido2's tests are missing: run scripts/setup"
    device = plug("--profile", "yubikey5")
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
    assert passed >= 50, "as many as on uhid"

    manual = (ROOT / "docs/device.md").read_text()
    assert f"{passed} pass, none fails and {skips.total()} are skipped" in manual, skips
    assert sum(map(int, re.findall(r"^\| (\d+) \|", manual, re.MULTILINE))) == skips.total(), skips
