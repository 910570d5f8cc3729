"""Hatchling's hook: builds the command and its libraries for the wheel, from which every package has them.

They need an old glibc and nothing else of the host. Zig links against the symbols of any glibc, and
cargo-zigbuild translates rustc's options for it.
"""

import os
import runpy
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import ziglang
from hatchling.builders.config import BuilderConfig
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

GLIBC = "2.28"
NOTICES = "THIRD-PARTY-LICENSES"


class Portable(BuildHookInterface[BuilderConfig]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not shutil.which("cargo"):
            raise SystemExit("Building sk-soft needs Rust, and there is no cargo on PATH.")
        host = subprocess.check_output(["rustc", "--print", "host-tuple"], text=True).strip()
        if not host.endswith("-linux-gnu"):
            raise SystemExit(f"sk-soft's packages are for Linux with glibc, not for {host}.")
        command = build(Path(self.root), host)

        self.scratch = tempfile.TemporaryDirectory()
        build_data["tag"] = f"py3-none-manylinux_{GLIBC.replace('.', '_')}_{os.uname().machine}"
        build_data["pure_python"] = False
        build_data["shared_scripts"][str(command)] = "sk-soft"
        # The command finds them there, and so needs no cache folder.
        for library in libraries(command, Path(self.scratch.name)):
            build_data["shared_data"][str(library)] = f"lib/sk-soft/{library.name}"
        # Hatchling loads a hook by its path, where an import would not find this.
        notices = runpy.run_path(f"{self.root}/packaging/notices.py")["notices"](Path(self.root), host)
        Path(self.scratch.name, NOTICES).write_text(notices, "utf-8")
        build_data["shared_data"][f"{self.scratch.name}/{NOTICES}"] = f"share/doc/sk-soft/{NOTICES}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()


def build(workspace: Path, host: str) -> Path:
    """Returns the command. It has a target folder of its own, as no other build has this linker."""
    folder = (workspace / os.environ.get("CARGO_TARGET_DIR", "target") / "portable").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    # Cargo rebuilds everything when the compiler's path changes, and pip puts Zig and a checkout in
    # new places each time. This copy stays where it is.
    compiler = shutil.copy(workspace / "packaging/zig-cc", folder)
    env = os.environ | {
        "ZIG_TARGET": f"{host.split('-')[0].removesuffix('gc')}-linux-gnu.{GLIBC}",
        "CARGO_ZIGBUILD_ZIG_PATH": f"{ziglang.__path__[0]}/zig",
        f"CARGO_TARGET_{host.upper().replace('-', '_')}_LINKER": str(compiler),
        "CC": str(compiler),
        # Optimising OpenSSL's C any harder is slow and gains little, as its ciphers are in assembly.
        "CFLAGS": "-O1 -g0",
    }
    options = ["--locked", "--release", "--package", "sk-soft-cli", "--features", "vendored-openssl"]
    subprocess.run(["cargo", "build", *options, "--target-dir", folder], cwd=workspace, env=env, check=True)
    return folder / "release/sk-soft"


def libraries(command: Path, scratch: Path) -> list[Path]:
    """Has the command write out the libraries that it carries, since it uses no others."""
    env = {"XDG_CACHE_HOME": str(scratch), "SK_SOFT_HOME": str(scratch / "token")}
    subprocess.run([command, "provider"], env=env, check=True, stdout=subprocess.DEVNULL)
    # This fails on a processor that the preloaded library does not support.
    subprocess.run([command, "device", "--transport", "preload", "--", "/bin/true"], env=env)
    return sorted(scratch.glob("sk-soft/*/*.so"))
