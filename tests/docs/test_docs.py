"""The manual's examples run, and its links and lists match the product."""

import re

import generate
import pytest
from support import ROOT
from support.manual import DOCS, PAGES, blocks

INDEX = DOCS / "README.md"
# test_tutorials.py runs the others.
WITH_EXAMPLES = [page for page in PAGES if blocks(page, "sh") and not page.startswith("tutorial/")]


def source_of(*patterns):
    return "".join(path.read_text() for pattern in patterns for path in ROOT.glob(pattern))


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_shell_examples(sk, page):
    """A page's examples run in order, each in a new shell, in one folder and on one token."""
    for example in blocks(page, "sh"):
        # With this set, `device` never picks uhid, whose keys the other tests would see.
        sk.execute("bash", "-euo", "pipefail", "-c", example, env={"SK_SOFT_PRELOAD": ":"})


def test_every_fault_is_in_the_manual(sk):
    examples = "".join(blocks("reference/login-faults.md", "sh"))
    used = set(re.findall(r"(?:--fault|fault add) (?:create:)?([a-z-]+)", examples))
    kinds = sk.json("fault", "kinds")
    of_device = PAGES["reference/device-faults.md"].read_text()
    quirks = sk("fault", "add", "quirk", status=2).stderr.partition("with ")[2].splitlines()[0].split(", ")
    names = [kind["usage"] for kind in kinds if kind["device_only"]] + quirks
    assert [name for name in names if f"| `{name}` |" not in of_device] == []
    kinds = [kind for kind in kinds if not kind["device_only"]]
    assert used == {kind["name"] for kind in kinds if not kind["passkeys_only"]}


def test_every_scenario_is_in_the_manual():
    rows = source_of("check/src/scenario/catalogue/*.rs")
    # A row is a call whose first argument is its name. The other calls with text are methods, or moves.
    names = set(re.findall(r'(?<![.\w])[a-z_]+\(\s*"([a-z:-]+)",', rows))
    first_cells = re.findall(r"^\| (`[^@|]+) \|", PAGES["reference/scenarios.md"].read_text(), re.MULTILINE)
    assert "posted-twice" in names
    assert names == set(re.findall(r"`(.+?)`", "".join(first_cells)))


def test_the_generated_pages_are_fresh(sk):
    pages = dict(generate.pages(lambda *words: sk(*words).stdout))
    for path, text in pages.items():
        assert path.read_text() == text, f"{path.name} is stale: run scripts/manual"
    options = set(re.findall(r"--[a-z][a-z0-9-]+", sk("completions", "bash").stdout))
    assert "--verify-required" in options
    assert sorted(option for option in options if option not in "".join(pages.values())) == []


def test_the_reference_has_every_variable():
    sources = source_of("*/src/**/*.rs")
    reference = PAGES["reference/common.md"].read_text()
    assert sorted({name for name in re.findall(r"SK_SOFT_[A-Z_]+", sources) if name not in reference}) == []


def test_troubleshooting_quotes_our_own_messages():
    # A row for another program's message starts with that program's name.
    cells = re.findall(r"^\| (`[^|]+) \|", PAGES["guides/troubleshooting.md"].read_text(), re.MULTILINE)
    messages = re.findall(r"`(.+?)`", "".join(cells))
    sources = source_of("*/src/**/*.rs")
    assert messages and [message for message in messages if message not in sources] == []


def test_the_tutorials_and_guides_stay_short():
    pages = [path for name, path in PAGES.items() if name.startswith(("tutorial/", "guides/"))]
    assert 0 < sum(len(path.read_text().split()) for path in pages) < 12_000


def links(page):
    """The file and the anchor of each link in a page that stays within the project."""
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        yield (page.parent / (target or page.name)).resolve(), anchor


def test_links_lead_somewhere():
    for page in [*PAGES.values(), *ROOT.glob("examples/*/README.md")]:
        for path, anchor in links(page):
            assert path.exists(), page
            if anchor:
                prose = re.sub(r"^```.*?^```", "", path.read_text(), flags=re.DOTALL | re.MULTILINE)
                assert anchor in map(generate.anchor, re.findall(r"^#+ (.*)", prose, re.MULTILINE)), page


def test_the_index_has_every_page():
    listed = {path for path, _ in links(INDEX)}
    assert set(DOCS.rglob("*.md")) - listed == {INDEX}


def test_the_pages_that_the_source_names_exist():
    sources = source_of("*/src/**/*.rs", "scripts/*", "mutants/*.*", "python/**/*.py", "node/*.*")
    named = set(re.findall(r"docs/[\w/-]+\.md", sources))
    assert named and [name for name in named if not (ROOT / name).exists()] == []
