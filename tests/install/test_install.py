"""Each way to install gives a command that does the main job with the checkout gone."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT
from support.command import SkSoft

pytestmark = [pytest.mark.slow, pytest.mark.timeout(2400), pytest.mark.xdist_group("install")]

LOGIN = "sk-soft pg sandbox -- sk-soft pg connect -- psql -Atc 'select current_user'"
SIGN = """
sk-soft run -- ssh-keygen -q -t ecdsa-sk -N '' -f id
sk-soft run -- ssh-keygen -Y sign -n file -f id </dev/null >signature
ssh-keygen -Y check-novalidate -n file -s signature </dev/null
"""


@pytest.fixture
def user(base_env, binary, tmp_path):
    """Someone who has no sk-soft yet."""
    path = base_env["PATH"].removeprefix(f"{binary.parent}:")
    return SkSoft(base_env | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path / "cache")}, tmp_path)


@pytest.fixture(scope="module")
def cargo_roots(tmp_path_factory):
    """Installs the latest commit with and without its features, then removes all that built it."""
    roots, scratch = tmp_path_factory.mktemp("roots"), tmp_path_factory.mktemp("scratch")
    subprocess.run(["git", "clone", "--quiet", ROOT, scratch / "checkout"], check=True)
    # Cargo keeps a checkout of its own in its home, so it gets one that shares only the registry.
    home = scratch / "cargo"
    home.mkdir()
    for name in ("registry", "config.toml"):
        (home / name).symlink_to(Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / name)
    env = os.environ | {"CARGO_HOME": str(home), "CARGO_TARGET_DIR": str(scratch / "target")}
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


def test_cargo_install_on_rust_alone_gives_the_provider_and_the_device(user, cargo_roots):
    user.env["PATH"] = f"{cargo_roots}/small/bin:{user.env['PATH']}"
    assert "Good" in user.execute("sh", "-ec", SIGN).stdout
    info = user("device", "--transport", "pty", "--", "sh", "-c", 'fido2-token -I "$SK_SOFT_DEVICE"').stdout
    assert "FIDO_2_1" in info
    assert user("device", "--", "fido2-token", "-L").stdout.startswith("/dev/hidraw100: ")
    assert "libssl" not in user.execute("ldd", cargo_roots / "small/bin/sk-soft").stdout


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    subprocess.run([ROOT / "scripts/package", folder], check=True)
    return folder


# Installs for real, but into overlays that end with the mount namespace, and hides the checkout.
PRIVATE_SYSTEM = """
mkdir layers
mount -t tmpfs layers layers
for folder in /etc /usr /var/lib/dpkg /var/log /var/cache; do
  layer=$PWD/layers$folder
  mkdir -p "$layer/upper" "$layer/work"
  mount -t overlay -o "lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work" overlay "$folder"
done
mount -t tmpfs hidden "$CHECKOUT"
"""


DEB = 'dpkg --no-triggers --path-include="/usr/share/*" -i "$PACKAGES"/*.deb >&2; getent group sk-soft >&2'
TARBALL = 'tar -xzf "$PACKAGES"/*.tar.gz -C /usr/local'


@pytest.mark.parametrize(
    ("prefix", "install"), [("/usr", DEB), ("/usr/local", TARBALL)], ids=["deb", "tarball"]
)
def test_a_package_runs_the_main_job(user, packages, prefix, install):
    if os.geteuid() != 0 or user.execute("unshare", "--mount", "true", status=None).returncode:
        pytest.skip("installing into a private copy of /usr needs root and a mount namespace")
    use = f"""
        {LOGIN}
        sk-soft provider
        ({SIGN}) >&2
        # An agent with no -P takes the installed library.
        sk-soft run -- ssh-agent sh -ec 'ssh-add -q id; ssh-add -T id.pub'
        sk-soft device --transport preload -- sh -c 'echo "$LD_PRELOAD"; fido2-token -L' >seen
        grep -qx {prefix}/lib/sk-soft/libsk_soft_preload.so seen && grep -q vendor=0x1209 seen || exit
        grep -q uhid {prefix}/lib/udev/rules.d/70-sk-soft.rules
        zgrep -q 'sk.-soft' {prefix}/share/man/man1/sk-soft.1.gz {prefix}/share/man/man1/sk-soft-check.1.gz
        bash -c '. {prefix}/share/bash-completion/completions/sk-soft; complete -p sk-soft' >&2
        test -s {prefix}/share/zsh/{"vendor-completions" if prefix == "/usr" else "site-functions"}/_sk-soft
        test -s {prefix}/share/fish/vendor_completions.d/sk-soft.fish
    """
    script = f"{PRIVATE_SYSTEM}{install}{use}"
    result = user.execute(
        "unshare", "--mount", "sh", "-ec", script, env={"CHECKOUT": ROOT, "PACKAGES": packages}
    )

    assert result.stdout == f"tester\n{prefix}/lib/sk-soft/libsk_soft.so\n"
    assert not (user.folder / "cache").exists()
