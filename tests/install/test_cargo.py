"""`cargo install` gives a command that does the main job with the checkout gone."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from jobs import LOGIN, MARKS, SIGN, SIGN_ON_THE_DEVICE
from support import ROOT

pytestmark = MARKS


@pytest.fixture(scope="module")
def cargo_roots(tmp_path_factory):
    """Installs with and without the features, then removes all that built it."""
    roots, scratch = tmp_path_factory.mktemp("roots"), tmp_path_factory.mktemp("scratch")
    subprocess.run(["git", "clone", "--quiet", ROOT, scratch / "checkout"], check=True)
    # Cargo keeps a checkout of its own in its home, so it gets one that shares only the registry.
    home = scratch / "cargo"
    home.mkdir()
    for name in ("registry", "config.toml"):
        (home / name).symlink_to(Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / name)
    env = os.environ | {"CARGO_HOME": str(home), "CARGO_TARGET_DIR": str(scratch / "target")}
    # Optimising is most of the cost, and the packages' tests run the optimised code.
    env |= {"CARGO_PROFILE_RELEASE_OPT_LEVEL": "0", "CARGO_PROFILE_RELEASE_LTO": "off"}
    without_c = {"CC": "false", "LIBCLANG_PATH": "/nonexistent", "OPENSSL_DIR": "/nonexistent"}
    for name, options, hindrance in [("small", ["--no-default-features"], without_c), ("full", [], {})]:
        install = ["cargo", "install", "--locked", "--git", (scratch / "checkout").as_uri(), "sk-soft-cli"]
        subprocess.run(
            [*install, "--root", roots / name, *options], cwd=scratch, env=env | hindrance, check=True
        )
    shutil.rmtree(scratch)
    return roots


def test_cargo_install_runs_the_main_job(user, cargo_roots):
    user.env["PATH"] = f"{cargo_roots}/full/bin:{user.env['PATH']}"
    assert user.execute("sh", "-ec", LOGIN).stdout == "tester\n"


def test_cargo_install_on_rust_alone_gives_the_provider_and_the_devices(user, cargo_roots):
    user.env["PATH"] = f"{cargo_roots}/small/bin:{user.env['PATH']}"
    assert user.execute("sh", "-ec", SIGN + SIGN_ON_THE_DEVICE).stdout.count("Good") == 2
    info = user("device", "--transport", "pty", "--", "sh", "-c", 'fido2-token -I "$SK_SOFT_DEVICE"').stdout
    assert "FIDO_2_1" in info
    assert user("device", "--", "fido2-token", "-L").stdout.startswith("/dev/hidraw100: ")
    assert "libssl" not in user.execute("ldd", cargo_roots / "small/bin/sk-soft").stdout
