"""The command and its node: starting, stopping, unplugging, and clients that die."""

import contextlib
import fcntl
import os
import select
import shutil
import signal
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support.command import wait_until
from support.ctap import PIN, refused, register, sign
from support.pty_device import PtyConnection, PtyDevice

PTY = ("device", "--transport", "pty")


def first_packet(channel, command, length, data=b""):
    return (struct.pack(">IBH", channel, 0x80 | command, length) + data).ljust(64, b"\0")


GREETING = first_packet(0xFFFFFFFF, 0x06, 8, b"12345678")


def greet(connection):
    connection.write_packet(GREETING)
    return int.from_bytes(connection.read_packet()[15:19], "big")


@contextlib.contextmanager
def stopped(process):
    """Holds the device still, as a busy machine may."""
    process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, process.pid, os.WSTOPPED)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


def test_a_command_gets_the_node_and_its_status_is_passed_on(sk):
    script = 'fido2-token -I "$SK_SOFT_DEVICE" >info && echo "$SK_SOFT_DEVICE"; exit 7'
    node = Path(sk(*PTY, "--", "sh", "-c", script, status=7).stdout.strip())
    assert "FIDO_2_1" in (sk.folder / "info").read_text()
    assert not node.parent.exists()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_removes_the_node(sk, ending):
    with PtyDevice(sk) as device:
        assert device.path.is_char_device()
        device.process.send_signal(ending)
        assert device.process.wait(60) == -ending
        assert not device.path.parent.exists()


def test_a_misspelt_fault_stops_it_from_starting(sk):
    result = sk(*PTY, "--", "echo", "ran", env={"SK_SOFT_FAULTS": "no-pu"}, status=2)
    assert "unknown fault" in result.stderr and not result.stdout


def test_it_needs_no_root(unprivileged):
    result = unprivileged(*PTY, "--", "sh", "-c", 'fido2-token -I "$SK_SOFT_DEVICE"')
    assert "FIDO_2_1" in result.stdout


def test_an_idle_device_is_never_woken(device, ctap2):
    def wakeups():
        threads = Path(f"/proc/{device.process.pid}/task").iterdir()
        lines = [line for thread in threads for line in (thread / "status").read_text().splitlines()]
        return [line for line in lines if "ctxt_switches" in line or line.startswith("State")]

    def sleeps_through_a_second():
        before = wakeups()
        device.sk.execute("sleep", "1")
        return wakeups() == before and not any("running" in line for line in before)

    sign(ctap2, register(ctap2))
    assert wait_until(sleeps_through_a_second, "a second of rest", timeout=20)


DEATHS = {
    "half a report": lambda client: os.write(client.fd, (b"\0" + first_packet(greet(client), 1, 0))[:30]),
    "half its first report": lambda client: os.write(client.fd, (b"\0" + GREETING)[:30]),
    "half a message": lambda client: client.write_packet(first_packet(greet(client), 0x01, 200)),
    "an unread reply": lambda client: client.write_packet(first_packet(greet(client), 0x10, 1, b"\x04")),
    "a half-read reply": lambda client: (client.write_packet(GREETING), os.read(client.fd, 10)),
    "a lock": lambda client: (
        client.write_packet(first_packet(greet(client), 0x04, 1, b"\x0a")),
        client.read_packet(),
    ),
}


@pytest.mark.parametrize("leaving", DEATHS)
def test_a_client_that_dies_does_not_spoil_the_next(device, leaving):
    for _ in range(50):
        with contextlib.closing(device.connect()) as client:
            DEATHS[leaving](client)
        with contextlib.closing(device.connect()) as successor:
            successor.write_packet(first_packet(0xFFFFFFFF, 0x06, 8, b"newcomer"))
            assert successor.read_packet()[:15] == b"\xff\xff\xff\xff\x86\x00\x11newcomer"


@pytest.mark.parametrize("written", [30, 65])
def test_a_client_that_came_and_died_unnoticed_does_not_spoil_the_next(device, written):
    with stopped(device.process):
        with contextlib.closing(device.connect()) as client:
            os.write(client.fd, (b"\0" + GREETING)[:written])
        successor = device.connect()
        successor.write_packet(first_packet(0xFFFFFFFF, 0x06, 8, b"newcomer"))
    assert successor.read_packet()[:15] == b"\xff\xff\xff\xff\x86\x00\x11newcomer"


def test_a_dead_clients_greeting_waits_for_a_successor_that_has_yet_to_speak(device):
    with stopped(device.process):
        with contextlib.closing(device.connect()) as client:
            client.write_packet(GREETING)
        successor, start = device.connect(), time.monotonic()
    # It might be the successor's own, so in the end it is answered.
    assert successor.read_packet()[7:15] == b"12345678"
    assert time.monotonic() - start >= 0.05


def test_a_client_may_ask_for_two_channels_before_it_reads(device):
    nonces = [b"first...", b"second.."]
    with stopped(device.process):
        client = device.connect()
        for nonce in nonces:
            client.write_packet(first_packet(0xFFFFFFFF, 0x06, 8, nonce))
    assert [client.read_packet()[7:15] for _ in nonces] == nonces


def test_the_terminal_behind_the_link_can_be_opened_again_and_again(device):
    terminal = device.path.resolve()
    for _ in range(50):
        with contextlib.closing(PtyConnection(terminal)) as client:
            assert greet(client)
        device.hid().close()


def test_clients_that_have_gone_cost_no_descriptors(device):
    def descriptors_after(clients):
        for _ in range(clients):
            device.hid().close()
        return len(os.listdir(f"/proc/{device.process.pid}/fd"))

    assert descriptors_after(10) + 10 > descriptors_after(100)


LEADER = """
import os, sys
node = os.open(sys.argv[1], os.O_RDWR)  # Without O_NOCTTY, as libfido2 opens it.
os.write(node, bytes.fromhex(sys.argv[2]))
os.read(node, 64)
os.close(node)
print("closed", flush=True)
sys.stdin.read()
"""


def test_a_session_leader_outlives_its_use_of_the_node(sk, device):
    command = [sys.executable, "-c", LEADER, device.path, "00" + GREETING.hex()]
    with sk.start(*command, stdin=subprocess.PIPE) as leader:
        assert leader.stdout.readline() == "closed\n"
        assert device.hid().ping(b"seen it go") == b"seen it go"
        leader.stdin.close()
        assert leader.wait(60) == 0


@pytest.mark.parametrize("until", ["the first leaves", pytest.param("a time-out", marks=pytest.mark.slow)])
def test_a_second_client_that_locks_the_node_waits(device, until):
    def locking_client():
        terminal, client = device.path.readlink(), device.connect()
        fcntl.flock(client.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        client.write_packet(GREETING)
        wait_until(lambda: device.path.readlink() != terminal, "the link to move on")
        return client

    first, second = locking_client(), locking_client()
    assert first.read_packet()[4] == 0x86
    assert device.hid().ping(b"takes no lock") == b"takes no lock"
    assert not select.select([second.fd], [], [], 0)[0]
    if until == "the first leaves":
        first.close()
        assert select.select([second.fd], [], [], 15)[0]
    assert second.read_packet()[4] == 0x86


def test_a_client_that_dies_on_a_shared_terminal_frees_the_device(sk, device):
    sk("fault", "add", "touch-manual")
    first, second = device.connect(), device.connect()
    channel = greet(first)
    first.write_packet(first_packet(channel, 0x10, 1, b"\x0b"))
    keepalive = first.read_packet()
    first.close()
    second.write_packet(GREETING)
    reply = next(packet for packet in iter(second.read_packet, None) if packet != keepalive)
    assert reply[:15] == b"\xff\xff\xff\xff\x86\x00\x1112345678"


def test_a_client_that_never_reads_is_cut_off_and_blocks_nobody(device):
    deaf = device.connect()
    ping = first_packet(greet(deaf), 0x01, 0)
    with pytest.raises(OSError, match="Input/output error"):
        for _ in range(100_000):
            deaf.write_packet(ping)
    assert device.hid().ping(b"x" * 7609) == b"x" * 7609


def test_an_unfinished_message_times_out(device):
    client = device.connect()
    channel = greet(client)
    client.write_packet(first_packet(channel, 0x01, 200))
    assert client.read_packet() == first_packet(channel, 0x3F, 1, b"\x05")


def test_the_device_and_the_provider_share_one_counter(device, provider):
    clients = [device.ctap2(), device.ctap2()]
    credential, key = register(clients[0]), provider.enroll()
    with ThreadPoolExecutor() as pool:
        runs = [
            pool.submit(lambda c=c: [sign(c, credential).auth_data.counter for _ in range(100)])
            for c in clients
        ]
        runs.append(pool.submit(lambda: [provider.sign(key).counter for _ in range(100)]))
        assert sorted(counter for run in runs for counter in run.result()) == list(range(1, 301))


def test_unplugging_removes_the_node_and_fails_its_clients(device, ctap2):
    credential, path = register(ctap2), device.path
    device.unplug()
    with pytest.raises(OSError):
        ctap2.get_info()
    device.plug_in()
    assert device.path == path
    sign(device.ctap2(), credential)


def test_unplugging_ends_a_wait_for_a_touch(sk, device, ctap2):
    sk("fault", "add", "touch-manual")
    with pytest.raises(OSError):
        ctap2.selection(on_keepalive=lambda _: sk("fault", "add", "unplugged"))
    wait_until(lambda: sk.journal("select"), "the journal's line")
    assert "abandoned" in sk.journal("select")[0]["reason"]


@pytest.mark.parametrize("touch", [[], ["touch-delay=100ms"]], ids=["at once", "after a wait"])
def test_unplugged_after_one_lets_that_signature_through(sk, device, ctap2, touch):
    credential = register(ctap2)
    for fault in touch:
        sk("fault", "add", fault)
    sk("fault", "add", "unplugged", "--after", "1")
    sign(ctap2, credential)
    wait_until(lambda: not device.path.exists(), "the node to go")


def test_a_device_that_starts_unplugged_has_no_node(sk):
    result = sk(*PTY, "--", "sh", "-c", 'test ! -e "$SK_SOFT_DEVICE"', env={"SK_SOFT_FAULTS": "unplugged"})
    assert "unplugged" in result.stderr


def test_an_unplug_too_brief_to_be_seen_is_still_a_power_cycle(sk, device, client_pin):
    for status in ("PIN_INVALID", "PIN_INVALID", "PIN_AUTH_BLOCKED"):
        with refused(status):
            client_pin.get_pin_token("wrong")
    with stopped(device.process):
        sk("fault", "add", "unplugged")
        sk("fault", "clear")
    client_pin.ctap = device.ctap2()
    assert client_pin.get_pin_token(PIN)


def test_an_unplug_too_brief_to_be_seen_still_ends_a_wait_for_a_touch(sk, device, ctap2):
    def replug_unseen(_):
        with stopped(device.process):
            sk("fault", "add", "unplugged")
            sk("fault", "clear")

    sk("fault", "add", "touch-manual")
    with pytest.raises(OSError):
        ctap2.selection(on_keepalive=replug_unseen)
    assert device.process.stdout.readline() == f"{device.path}\n"
    device.ctap2().selection()


def test_it_follows_a_token_that_is_removed_and_made_again(sk, device):
    shutil.rmtree(sk.home)
    sk("init", "--pin", PIN)
    assert device.ctap2().info.options["clientPin"]
    device.replug()
    assert device.ctap2().info.options["clientPin"]


def test_a_token_that_is_made_again_can_be_unplugged_while_no_client_speaks(sk, device):
    client = device.hid()
    shutil.rmtree(sk.home)
    assert client.ping(b"seen it go") == b"seen it go"
    device.unplug()
    device.plug_in()
    assert device.hid().ping(b"back") == b"back"


def test_replacing_the_token_is_no_power_cycle(sk, device):
    device.replug()
    ctap2 = device.ctap2()
    sk("init", "--force")
    sk("fault", "add", "counter=77")
    assert sign(ctap2, register(ctap2)).auth_data.counter == 77


def test_a_damaged_token_is_explained_and_never_signs(sk, device, ctap2):
    credential = register(ctap2)
    (sk.home / "faults.json").write_text('{"faults": [{"fault": "no-pu"}]}')
    with refused("OTHER"):
        sign(ctap2, credential)
    assert "unknown fault" in device.messages()
    sk("fault", "clear")
    sign(ctap2, credential)


def test_it_is_plugged_in_again_when_the_holder_of_unplugged_is_killed(sk, device):
    with sk.start("sk-soft", "run", "--fault", "unplugged", "--", "sleep", "600") as holder:
        wait_until(lambda: not device.path.exists(), "the node to go")
        holder.kill()
        assert device.process.stdout.readline() == f"{device.path}\n"
    assert device.hid().ping(b"back") == b"back"
