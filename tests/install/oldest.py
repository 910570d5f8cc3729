"""A system with the oldest glibc, Python, pytest and Node that the manual allows, and none of the host's."""

import os
import shutil

import pytest
from support.command import SkSoft
from support.helpers import NODE_MODULES

OLDEST = ["sysroot_linux-64=2.28", "python=3.10", "pytest=8.0", "nodejs=20"]
# conda-forge builds these for an older glibc still.
CLIENTS = ["bash", "coreutils", "openssh=10", "libfido2=1", "postgresql=18"]
LIBRARIES = ["fido2==2.2.1", "psycopg[binary]==3.3.10", "webauthn==3.0.1"]

ENTER = """
system=$1 modules=$2
shift 2
bind() { mkdir -p "$system/root$2" && mount --rbind "$1" "$system/root$2"; }
bind "$system"/prefix/*/sysroot/lib64 /lib64
bind "$system"/prefix/*/sysroot/usr/bin /sbin
for folder in /dev /proc /sys "$system/prefix" "$modules" "$PWD"; do bind "$folder" "$folder"; done
exec chroot "$system/root" env --chdir="$PWD" PATH="$system/prefix/bin:/sbin" "$@"
"""


class OldestSystem(SkSoft):
    """Runs each command in a root made of conda-forge's builds, in the folder of `user`."""

    def __init__(self, user, system):
        if os.uname().machine != "x86_64" or not shutil.which("micromamba"):
            pytest.skip("making a system with glibc 2.28 needs micromamba on x86-64")
        super().__init__(user.env, user.folder)
        self._system = system
        create = ["micromamba", "create", "--yes", "--override-channels", "--channel", "conda-forge"]
        user.execute(*create, "--prefix", system / "prefix", *OLDEST, *CLIENTS, timeout=900)

        root, programs = system / "root", system / "prefix/bin"
        for folder in ("etc", "tmp", "usr"):
            (root / folder).mkdir(parents=True)
        (root / "tmp").chmod(0o1777)
        (root / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n")
        (root / "bin").symlink_to(programs)
        (root / "usr/bin").symlink_to(programs)
        (programs / "sh").symlink_to("bash")

        # It has no network.
        platforms = [f"--platform=manylinux{tag}_x86_64" for tag in ("2014", "_2_28")]
        download = [programs / "python", "-m", "pip", "download", "--only-binary=:all:", *platforms]
        user.execute(*download, "--dest", "wheels", *LIBRARIES, timeout=900)
        self.execute("sh", "-c", "pip install --no-index --no-compile wheels/*")

    def start(self, *command, **options):
        enter = ["unshare", "--mount", "sh", "-ec", ENTER, "sh", self._system, NODE_MODULES]
        return super().start(*enter, *command, **options)
