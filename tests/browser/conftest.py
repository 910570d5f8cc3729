"""A page under a strict content security policy, in each browser and under each driver."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT
from support.command import SkSoft
from support.helpers import NODE_MODULES
from support.web import serving

HERE = Path(__file__).parent
PAGE = '<!doctype html><body><script src="/site.js"></script>'
POLICY = {"Content-Security-Policy": "default-src 'none'; script-src 'self'; frame-src *"}
SLOW, EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive
DRIVERS = [
    pytest.param("python playwright chromium"),
    pytest.param("python async chromium", marks=EXHAUSTIVE),
    pytest.param("python selenium chromium", marks=SLOW),
    pytest.param("python selenium firefox", marks=EXHAUSTIVE),
    pytest.param("python protocol webkit", marks=EXHAUSTIVE),
    pytest.param("node playwright chromium", marks=EXHAUSTIVE),
    pytest.param("node playwright firefox", marks=EXHAUSTIVE),
    pytest.param("node puppeteer chromium", marks=EXHAUSTIVE),
    pytest.param("node puppeteer firefox", marks=SLOW),
    pytest.param("node selenium chromium", marks=EXHAUSTIVE),
]


class Tab:
    """The test's end of drivers/remote.*."""

    def __init__(self, sk, process, name, port):
        self._sk, self._process = sk, process
        self.name, self.port, self.origin = name, port, f"http://localhost:{port}"
        self.home = None

    def step(self, *step):
        print(json.dumps(step), file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        assert line, (self._sk.folder / "log").read_text()
        return json.loads(line)

    def attach(self, **flags):
        self.home = self.step("attach", flags)

    def choose(self, name, **options):
        self.step("choose", name, options)

    def load(self):
        self.step("goto", self.origin)

    def evaluate(self, expression):
        return self.step("evaluate", expression)

    def call(self, function, *arguments):
        # As text, since a driver may not keep a value as it is.
        call = f"{function}(...{json.dumps(arguments)})"
        return json.loads(self.evaluate(f"Promise.resolve({call}).then((it) => JSON.stringify(it ?? null))"))

    def sk(self, *words, **options):
        return self._sk("--home", self.home, *words, **options)

    def json(self, *words):
        return self._sk.json("--home", self.home, *words)


@pytest.fixture(scope="module", params=DRIVERS)
def driven(request, base_env, tmp_path_factory):
    language, *words = request.param.split()
    if words == ["selenium", "firefox"] and not shutil.which("geckodriver"):
        pytest.skip("needs geckodriver, which Debian lacks")
    folder = tmp_path_factory.mktemp("driver")
    shutil.copytree(ROOT / "node", folder / "modules/sk-soft")
    paths = {"PYTHONPATH": str(ROOT / "python"), "NODE_PATH": f"{folder}/modules:{NODE_MODULES}"}
    sk = SkSoft(base_env | paths | {"HOME": str(folder)}, folder)
    screen = ["xvfb-run", "--auto-servernum"] if "webkit" in words else []
    command = [*screen, language, HERE / "drivers" / {"python": "remote.py", "node": "remote.cjs"}[language]]

    def answer(path, _):
        return (HERE / "site.js").read_text() if path == "/site.js" else PAGE

    with (
        serving(answer, POLICY) as port,
        (folder / "log").open("w") as log,
        sk.start(*command, *words, stdin=subprocess.PIPE, stderr=log) as process,
    ):
        yield Tab(sk, process, request.param, port)
        process.communicate(timeout=120)
        assert process.returncode == 0, (folder / "log").read_text()


@pytest.fixture
def tab(driven):
    """A new page and a new token, in a browser that the module shares."""
    driven.attach()
    driven.load()
    return driven
