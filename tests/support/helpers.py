"""Runs a user's tests on the pytest plugin and on the Node module, wherever those are installed."""

import re
import shutil

from . import ROOT

NODE_MODULES = ROOT / "target/node/node_modules"
SUITES = ROOT / "tests/helpers/suites"
# A developer's own lie, which must not reach a test.
STRAY = {"SK_SOFT_FAULTS": "no-uv"}


def pytest_command(python, *arguments):
    return [python, "-m", "pytest", "-p", "no:cacheprovider", "--basetemp", "pytest-temp", *arguments]


def pass_python_suite(sk, python, *arguments):
    shutil.copy(SUITES / "python_suite.py", sk.folder / "test_suite.py")
    report = sk.execute(*pytest_command(python, "test_suite.py", *arguments), env=STRAY, timeout=280).stdout
    assert re.search(r"= \d+ passed(, \d+ warnings?)? in", report), report


def pass_node_suite(sk):
    shutil.copy(SUITES / "node_suite.js", sk.folder / "suite.cjs")
    env = STRAY | {"NODE_PATH": NODE_MODULES}
    report = sk.execute("node", "--test-reporter=tap", "suite.cjs", env=env, timeout=280).stdout
    assert re.search(r"# tests ([1-9]\d*)\n# suites 0\n# pass \1\n", report), report
