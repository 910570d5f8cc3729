"""The guide's examples on examples/passkey-site, alone and under `check`."""

import json
import shutil
import sys

import pytest
from support import ROOT
from support.browser import chromium
from support.command import wait_until
from support.helpers import NODE_MODULES, pytest_command
from support.manual import blocks

GUIDE = "guides/browser-tests.md"
OFFLINE = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost"]
# What pytest-playwright gives.
CONFTEST = f"""
import os, shutil, pytest
from playwright.sync_api import expect, sync_playwright

expect.set_options(timeout=120_000)

@pytest.fixture
def context():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args={OFFLINE})
        yield browser.new_context(base_url=os.environ["SITE"])

@pytest.fixture
def page(context):
    return context.new_page()
"""
SCRIPT = """
set -eo pipefail
rm -f jar
post() { curl -fsS -b jar -c jar --json @- "$SITE/$1"; }
ceremony() {
  echo "{\\"username\\": \\"$3\\"}" | post $1/options | sk-soft webauthn $2 --origin "$SITE" | post $1/result
}
ceremony attestation create "test$RANDOM$RANDOM"
ceremony assertion get ""
"""


@pytest.fixture
def project(sk):
    modules = sk.folder / "node_modules"
    shutil.copytree(ROOT / "node", modules / "sk-soft")
    for name in ("@playwright", "@types"):
        (modules / name).symlink_to(NODE_MODULES / name)
    (sk.folder / "conftest.py").write_text(CONFTEST)
    with sk.start(sys.executable, ROOT / "examples/passkey-site/app.py", 0, stderr=None) as site:
        sk.env |= {
            "SITE": site.stdout.readline().strip(),
            "NODE_PATH": f"{modules}:{NODE_MODULES}",
            "PYTHONPATH": str(ROOT / "python"),
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        yield sk


def python_example(project, number):
    (project.folder / "test_example.py").write_text(blocks(GUIDE, "python")[number])
    return pytest_command(sys.executable, "-p", "sk_soft.pytest_plugin", "-W", "error", "test_example.py")


@pytest.mark.slow
def test_the_python_example(project):
    assert "1 passed" in project.execute(*python_example(project, 0), timeout=280).stdout


def test_the_typescript_example(project):
    (project.folder / "example.spec.mts").write_text(*blocks(GUIDE, "ts"))
    launch = {"executablePath": shutil.which("chromium"), "args": OFFLINE}
    use = {"baseURL": project.env["SITE"], "launchOptions": launch}
    config = {"use": use, "timeout": 240_000, "expect": {"timeout": 120_000}}
    (project.folder / "playwright.config.js").write_text(f"module.exports = {json.dumps(config)}")
    assert "1 passed" in project.execute(NODE_MODULES / ".bin/playwright", "test", timeout=280).stdout
    options = ["--strict", "--noEmit", "--skipLibCheck", "--module", "node20", "--types", "node"]
    project.execute(NODE_MODULES / ".bin/tsc", *options, "example.spec.mts")


def check(project, *words):
    ran = project("check", "--format=json", "--timeout=4m", *words, status=None, timeout=1700)
    report = json.loads(ran.stdout)
    assert report["trouble"] is None
    return report


@pytest.mark.slow
def test_the_fixture_takes_the_token_of_a_check(project):
    report = check(project, "--only=origin=other", "--", *python_example(project, 1))
    assert [(case["fault"], case["verdict"]) for case in report["cases"]] == [("origin=other", "pass")]


@pytest.mark.exhaustive
@pytest.mark.timeout(1800)
def test_a_browser_test_proves_what_a_script_does(project):
    port_file = project.folder / "profile/DevToolsActivePort"
    with project.start(*chromium(project), "--remote-debugging-port=0", stderr=None):
        port = wait_until(lambda: port_file.exists() and port_file.read_text().split(), "Chromium")[0]
        test = [ROOT / "tests/browser/drivers/new_user.cjs", f"http://127.0.0.1:{port}", project.env["SITE"]]
        in_page = check(project, "--", "node", *test)
    in_shell = check(project, "--home=other", "--", "bash", "-c", SCRIPT)

    def results(report):
        steps = {(step["ceremony"], step["step"]): step["status"] for step in report["steps"]}
        return steps, {case["fault"]: case["verdict"] for case in report["cases"]}

    assert results(in_page) == results(in_shell)
    assert list(results(in_page)[0].values()).count("ok") >= 20
