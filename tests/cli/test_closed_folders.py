"""A command with no libraries beside it, where it cannot write or nothing may run."""

import os

import pytest


@pytest.fixture
def homeless(unprivileged):
    home = unprivileged.folder / "home"
    home.mkdir(0o555)
    unprivileged.env["HOME"] = str(home)
    return unprivileged


@pytest.mark.parametrize(
    ("variable", "command"),
    [
        ("SK_SOFT_HOME", ["key", "add"]),
        ("XDG_CACHE_HOME", ["provider"]),
        ("XDG_CACHE_HOME", ["device", "--transport", "preload", "--", "true"]),
    ],
)
def test_a_read_only_home_names_the_way_out(homeless, variable, command):
    assert variable in homeless(*command, env={variable: ""}, status=1).stderr
    homeless(*command)


def test_a_read_only_token_names_the_way_out(unprivileged):
    unprivileged("init")
    unprivileged.execute("chmod", "-R", "a-w", "token")
    assert "set SK_SOFT_HOME" in unprivileged("key", "add", status=1).stderr


@pytest.mark.parametrize(
    "command", ["run -- ssh-keygen -t ecdsa-sk -N '' -f id", "device --transport preload -- true"]
)
def test_a_noexec_cache_names_the_way_out(sk, command):
    unshare = ["unshare", "--mount", *(["--map-root-user"] if os.geteuid() else [])]
    if sk.execute(*unshare, "true", status=None).returncode:
        pytest.skip("mounting a noexec folder needs a mount namespace")
    script = f"""
        mkdir noexec
        mount -t tmpfs -o noexec none noexec
        if XDG_CACHE_HOME=$PWD/noexec sk-soft {command}; then exit 1; fi
        sk-soft {command}
    """
    assert "a noexec mount; set XDG_CACHE_HOME" in sk.execute(*unshare, "sh", "-ec", script).stderr
