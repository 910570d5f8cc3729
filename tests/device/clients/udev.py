"""A client of libudev, which it finds by dlopen.

udev.py list [RULE=ARGUMENT[=VALUE]]...    prints each device that the rules match, as JSON
udev.py find KIND ARGUMENT...              prints the one that udev_device_new_from_KIND gives
udev.py monitor [SUBSYSTEM]...             prints each event
"""

import ctypes
import json
import select
import sys
from ctypes import c_char_p, c_int, c_uint64, c_void_p

LIBRARY = ctypes.CDLL("libudev.so.1")


def call(name, *arguments, gives=c_void_p):
    function = LIBRARY[f"udev_{name}"]
    function.restype = gives
    result = function(*(word.encode() if isinstance(word, str) else word for word in arguments))
    if gives is c_void_p:
        return result and c_void_p(result)
    return result.decode(errors="replace") if isinstance(result, bytes) else result


def entries(entry):
    while entry:
        yield [call(f"list_entry_get_{part}", entry, gives=c_char_p) for part in ("name", "value")]
        entry = call("list_entry_get_next", entry)


def describe(device):
    if not device:
        return None
    names = ["syspath", "subsystem", "sysname", "sysnum", "devnode"]
    return {name: call(f"device_get_{name}", device, gives=c_char_p) for name in names} | {
        "devnum": call("device_get_devnum", device, gives=c_uint64),
        "properties": dict(entries(call("device_get_properties_list_entry", device))),
        "parent": describe(call("device_get_parent", device)),
    }


def listing(udev, *rules):
    enumeration = call("enumerate_new", udev)
    for rule, *arguments in (rule.split("=") for rule in rules):
        if rule == "match_parent":
            arguments = [call("device_new_from_syspath", udev, *arguments)]
        assert call(f"enumerate_add_{rule}", enumeration, *arguments, None, gives=c_int) >= 0
    assert call("enumerate_scan_devices", enumeration, gives=c_int) >= 0
    for syspath, _ in entries(call("enumerate_get_list_entry", enumeration)):
        device = call("device_new_from_syspath", udev, syspath)
        print(json.dumps(describe(device)))
        call("device_unref", device)
    call("enumerate_unref", enumeration)


def find(udev, kind, *arguments):
    if kind == "devnum":
        arguments = [ord("c"), c_uint64(int(*arguments))]
    print(json.dumps(describe(call(f"device_new_from_{kind}", udev, *arguments))))


def listen(udev, *subsystems):
    monitor = call("monitor_new_from_netlink", udev, "udev")
    for subsystem in subsystems:
        assert call("monitor_filter_add_match_subsystem_devtype", monitor, subsystem, None, gives=c_int) >= 0
    assert call("monitor_enable_receiving", monitor, gives=c_int) >= 0
    print("listening", flush=True)
    held = set()
    # One event for each wake-up, as browsers take them.
    while select.select([call("monitor_get_fd", monitor, gives=c_int)], [], []):
        if device := call("monitor_receive_device", monitor):
            # A client may release an event on another thread, so no two may share an object.
            own = {device.value, call("device_get_parent", device).value}
            assert not own & held
            held |= own
            parts = ("action", "subsystem", "devnode")
            print(*(call(f"device_get_{part}", device, gives=c_char_p) for part in parts), flush=True)


{"list": listing, "find": find, "monitor": listen}[sys.argv[1]](call("new"), *sys.argv[2:])
