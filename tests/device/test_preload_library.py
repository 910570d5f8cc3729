"""The preloaded library: what it shows through libc and libudev, and that it disturbs nothing else."""

import json
import os
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from support.command import SkSoft

PRELOAD = ("device", "--transport", "preload")


def build(user, name, *options):
    user.execute("cc", "-O1", "-pthread", "-o", name, *options, user.clients / f"{name}.c")
    return f"./{name}"


def udev(user, *arguments, env=None):
    result = user.execute(user.python, "-S", user.clients / "udev.py", *arguments, env=env)
    assert result.stderr == ""
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_each_of_libcs_ways_finds_the_node(user, plug):
    finder = build(user, "finder", "-D_FORTIFY_SOURCE=2")
    assert user.execute(finder, plug().path).stdout.splitlines() == [
        "readdir hidraw100",
        "readdir_r hidraw100",
        "scandir hidraw100",
        "glob /dev/hidraw100",
        "glob /sys/class/hidraw/hidraw100/device/uevent",
        "fstatat character 100",
        "fstat character 100",
        "statx character 100",
        "ioctl 3 1209 0001 4 sk-s---",
    ]


def test_a_shell_sees_a_character_device(user, plug):
    plug()
    script = """
        ls -l /dev/hidraw*; find /dev -maxdepth 1 -name 'hidraw*' -type c; cd /dev; echo hidraw*
        test -c hidraw100 -a -r hidraw100 -a -w ../dev//hidraw100 -a ! -e hidraw101 -a ! -e hidraw0
        grep NAME /sys/class/hidraw/*/device/uevent
    """
    result = user.execute("sh", "-ec", script)
    listed, *rest = result.stdout.splitlines()
    assert re.fullmatch(r"crw-rw-rw- .* 60, 100 .* /dev/hidraw100", listed) and result.stderr == ""
    assert rest == ["/dev/hidraw100", "hidraw100", "HID_NAME=sk-soft test key"]


@pytest.mark.parametrize("options", [[], ["-fsanitize=address"]], ids=["plain", "AddressSanitizer"])
def test_a_program_that_never_asks_is_undisturbed(user, options):
    bystander = build(user, "bystander", *options)
    result = user(*PRELOAD, "--", bystander, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert (result.stdout, result.stderr) == ("", "")


def test_it_needs_only_libc_and_has_all_of_libudev(user, plug):
    def exports(library):
        lines = user.execute("nm", "-D", "--defined-only", library).stdout.splitlines()
        return {line.split()[2].partition("@")[0] for line in lines}

    real = re.search(r"libudev.so.1 => (\S+)", user.execute("ldd", shutil.which("fido2-token")).stdout)[1]
    ours = plug().variables["LD_PRELOAD"]
    # GNU ld adds a symbol for each version, which nothing links to. The packages' linker does not.
    functions = {name for name in exports(real) if not name.startswith("LIBUDEV_")}
    assert "udev_new" in functions and functions - exports(ours) == set()
    assert not [name for name in exports(ours) if "rust" in name or name.startswith(("_Z", "_R", "_Unwind"))]
    needed = re.findall(r"NEEDED +(\S+)", user.execute("objdump", "-p", ours).stdout)
    assert [name for name in needed if not name.startswith(("ld-linux", "libdl", "libpthread"))] == [
        "libc.so.6"
    ]


def test_libudev_still_has_the_machines_other_devices(user, plug):
    rules = ["list", "match_subsystem=mem", "match_subsystem=block"]
    before = udev(user, *rules)
    assert "/dev/null" in [device["devnode"] for device in before]
    plug()
    *others, key = udev(user, *rules, "match_subsystem=hidraw")
    assert others == before and key["devnode"] == "/dev/hidraw100"


def test_libudev_finds_the_key_by_each_name_and_rule(user, plug):
    plug()
    (node,) = udev(user, "list", "match_subsystem=hidraw")
    assert (node["sysname"], node["sysnum"], node["devnum"]) == ("hidraw100", "100", os.makedev(60, 100))
    assert node["parent"]["properties"]["HID_ID"] == "0003:00001209:00000001"
    hid, usb = node["parent"], node["parent"]["parent"]
    assert (hid["subsystem"], usb["subsystem"], usb["parent"]) == ("hid", "usb", None)
    assert usb["syspath"] not in [device["syspath"] for device in udev(user, "list", "match_subsystem=usb")]
    for name in [
        ["syspath", "/sys/class/hidraw/hidraw100"],
        ["devnum", node["devnum"]],
        ["subsystem_sysname", "hidraw", "hidraw100"],
        ["device_id", "c60:100"],
    ]:
        assert udev(user, "find", *name) == [node]
    assert udev(user, "find", "subsystem_sysname", "hidraw", "hidraw101") == [None]
    for rule, matches in {
        "match_sysname=hidraw1*": True,
        "match_sysname=hidraw2*": False,
        "match_property=ID_FIDO_TOKEN=1": True,
        "match_property=ID_FIDO_TOKEN=0": False,
        "match_sysattr=dev=60:*": True,
        "nomatch_sysattr=dev": False,
        "nomatch_subsystem=hid*": False,
        "match_tag=security-device": True,
        "match_tag=seat": False,
        f"match_parent={node['parent']['syspath']}": True,
        "match_parent=/sys/class/mem/null": False,
    }.items():
        assert udev(user, "list", "match_subsystem=hidraw", rule) == [node] * matches, rule


def test_it_needs_no_libudev_on_the_machine(user, plug):
    # With libc loaded from a folder of its own, the library finds no libudev beside it.
    libc = re.search(r"libc.so.6 => (\S+)", user.execute("ldd", "/bin/sh").stdout)[1]
    user.execute("cp", libc, ".")
    plug()
    found = udev(user, "list", env={"LD_LIBRARY_PATH": user.folder})
    assert [device["subsystem"] for device in found] == ["hid", "hidraw"]


def test_a_monitor_hears_each_unplug_and_replug_and_the_end(user, plug):
    device = plug()
    with user.start(user.python, user.clients / "udev.py", "monitor", "hidraw") as monitor:
        assert monitor.stdout.readline() == "listening\n"
        for _ in range(2):
            device.unplug()
            device.plug_in()
        device.close()
        for action in ["remove", "add", "remove", "add", "remove"]:
            assert monitor.stdout.readline() == f"{action} hidraw /dev/hidraw100\n"


def test_a_users_own_preload_is_kept_and_still_called(user):
    (user.folder / "own.c").write_text("int access(const char *path, int mode) { return *path != '!'; }")
    user.execute("cc", "-shared", "-fPIC", "-o", "own.so", "own.c")
    script = "import os; print(os.environ['LD_PRELOAD'], os.access('!', 0), os.path.exists('/dev/hidraw101'))"
    inner = ["sk-soft", "--home", "inner", *PRELOAD, "--", user.python, "-S", "-c", script]
    printed = user(*PRELOAD, "--", *inner, env={"LD_PRELOAD": "./own.so"}).stdout
    assert re.fullmatch(r"\./own\.so:[^:]*/libsk_soft_preload\.so True True\n", printed)


def test_it_loads_from_a_cache_and_a_temporary_folder_with_awkward_names(user):
    awkward = user.folder / f"a b:c{'x' * 100}"
    user.execute("mkdir", awkward)
    result = user(*PRELOAD, "--", "fido2-token", "-L", env={"XDG_CACHE_HOME": awkward, "TMPDIR": awkward})
    assert result.stdout.startswith("/dev/hidraw100: ") and result.stderr == ""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_a_client_may_change_its_user(base_env, tmp_path):
    tmp_path.chmod(0o700)
    sk = SkSoft(base_env | {"XDG_CACHE_HOME": str(tmp_path)}, tmp_path)
    client = "setpriv --reuid=nobody --regid=nogroup --clear-groups fido2-token -I /dev/hidraw100"
    with tempfile.TemporaryDirectory(dir="/tmp") as closed:
        result = sk.execute("sh", "-c", f"umask 077; TMPDIR={closed} sk-soft {' '.join(PRELOAD)} -- {client}")
    assert "FIDO_2_1" in result.stdout and result.stderr == ""


def test_a_command_that_it_cannot_reach_gets_a_warning(user):
    (user.folder / "main.c").write_text("int main(void) {}")
    user.execute("cc", "-static", "-o", "static", "main.c")
    (user.folder / "script").write_text(f"#!{user.folder}/static\n")
    (user.folder / "script").chmod(0o755)
    for command in ["./static", "./script"]:
        warning = user(*PRELOAD, "--", command).stderr
        assert "static is linked statically" in warning and "--transport uhid" in warning
    assert "su is setuid" in user(*PRELOAD, "--", "su", "--version").stderr
    assert user("device", "--transport", "pty", "--", "./static").stderr == ""


def test_status_names_what_it_cannot_reach(user):
    traps = {trap["name"]: trap for trap in user.json("status")["traps"]}
    if user.execute("test", "-w", "/dev/uhid", status=None).returncode == 0:
        assert "preload-agent" not in traps
    else:
        assert "static, setuid and setgid" in traps["uhid"]["problem"]
        assert Path(traps["preload-agent"]["problem"].split()[0]).name == "ssh-agent"
        assert "plain copy" in traps["preload-agent"]["fix"]
