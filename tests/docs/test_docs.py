"""The manual's examples run, and its links and lists match the product."""

import re

import pytest
from support import ROOT
from support.manual import PAGES, blocks


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_shell_examples(sk, page):
    """A page's examples run in order, each in a new shell, in one folder and on one token."""
    for example in blocks(page, "sh"):
        # With this set, `device` never picks uhid, whose keys the other tests would see.
        sk.execute("bash", "-euo", "pipefail", "-c", example, env={"SK_SOFT_PRELOAD": ":"})


def test_the_readmes_report_is_a_real_one(sk):
    (example,) = blocks("README.md", "text")
    command, *shown = example.splitlines()
    printed = sk.execute("sh", "-c", command.removeprefix("$ "), status=1).stdout
    assert re.match(".*".join(map(re.escape, re.split(r"\.\.\.\n?", "\n".join(shown)))), printed, re.DOTALL)


def test_every_fault_is_in_the_manual(sk):
    examples = "".join(blocks("faults.md", "sh"))
    used = set(re.findall(r"(?:--fault|fault add) (?:create:)?([a-z-]+)", examples))
    kinds = sk.json("fault", "kinds")
    of_device = PAGES["reference/device-faults.md"].read_text()
    quirks = sk("fault", "add", "quirk", status=2).stderr.partition("with ")[2].splitlines()[0].split(", ")
    names = [kind["usage"] for kind in kinds if kind["device_only"]] + quirks
    assert [name for name in names if f"| `{name}` |" not in of_device] == []
    kinds = [kind for kind in kinds if not kind["device_only"]]
    assert used == {kind["name"] for kind in kinds if not kind["passkeys_only"]}
    listed = set(re.findall(r"`(?:create:)?([a-z-]+)", PAGES["passkey-faults.md"].read_text()))
    assert {kind["name"] for kind in kinds if kind["passkeys_only"]} <= listed


def test_every_scenario_is_in_the_manual():
    rows = "".join(path.read_text() for path in (ROOT / "check/src/scenario/catalogue").glob("*.rs"))
    # A row is a call whose first argument is its name. The other calls with text are methods, or moves.
    names = set(re.findall(r'(?<![.\w])[a-z_]+\(\s*"([a-z:-]+)",', rows))
    first_cells = re.findall(r"^\| (`[^@|]+) \|", PAGES["reference/scenarios.md"].read_text(), re.MULTILINE)
    assert "posted-twice" in names
    assert names == set(re.findall(r"`(.+?)`", "".join(first_cells)))


def test_the_reference_has_every_option_and_variable(sk):
    manual = "".join(page.read_text() for page in PAGES.values())
    options = set(re.findall(r"--[a-z][a-z0-9-]+", sk("completions", "bash").stdout))
    assert "--verify-required" in options
    assert sorted(option for option in options if option not in manual) == []
    sources = "".join(path.read_text() for path in ROOT.glob("*/src/**/*.rs"))
    reference = PAGES["reference.md"].read_text()
    assert sorted({name for name in re.findall(r"SK_SOFT_[A-Z_]+", sources) if name not in reference}) == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / (target or PAGES[page].name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert page == "README.md" or f"(docs/{page})" in PAGES["README.md"].read_text()
