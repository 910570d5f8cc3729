"""The library inside a C program that treats it as libpq does."""

import contextlib
import re
import subprocess
from pathlib import Path

import pytest
from support.provider import Signature
from support.verify import is_valid


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    program = tmp_path_factory.mktemp("c") / "libpq_like"
    source = Path(__file__).with_name("libpq_like.c")
    subprocess.run(
        ["cc", "-Wall", "-Wextra", "-Werror", "-g", "-o", program, source, "-ldl", "-pthread"], check=True
    )
    return program


@pytest.fixture
def key(sk, provider):
    sk("key", "add", "--application", "ssh:other", "--type", "ed25519")
    sk("key", "add")
    return provider.resident_keys()[1]


def verified_counters(key, output):
    counters = []
    for line in output.splitlines():
        challenge, r, s, flags, counter = line.split()
        signature = Signature(int(flags), int(counter), bytes.fromhex(r), bytes.fromhex(s))
        assert (signature.flags, len(signature.r), len(signature.s)) == (1, 32, 32)
        assert signature.r[0] and signature.s[0]
        assert is_valid(key, signature, bytes.fromhex(challenge))
        counters.append(signature.counter)
    return counters


def test_eight_threads_get_valid_signatures_and_every_counter_once(sk, library, host, key):
    result = sk.execute(host, library, 8, 1000)
    assert result.stderr == ""
    assert sorted(verified_counters(key, result.stdout)) == list(range(1, 8001))


def test_sixteen_processes_never_repeat_a_counter(sk, library, host, key):
    outputs = [sk.folder / f"{number}.out" for number in range(16)]
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(path.open("w")) for path in outputs]
        hosts = [stack.enter_context(sk.start(host, library, 1, 1000, stdout=file)) for file in files]
        assert [(process.stderr.read(), process.wait()) for process in hosts] == [("", 0)] * 16
    each = [verified_counters(key, path.read_text()) for path in outputs]
    assert all(counters == sorted(counters) for counters in each)
    assert sorted(counter for counters in each for counter in counters) == list(range(1, 16001))

    # 32,000 requests are more than the journal keeps.
    assert sum(path.stat().st_size for path in sk.home.glob("journal*")) < 4.1 * 2**20
    kept = [entry["counter"] for entry in sk.journal("sign")]
    assert kept == list(range(kept[0], 16001))
    assert 1 < kept[0] < 13000


def test_valgrind_finds_no_error_and_no_growth(sk, library, host, key):
    def bytes_left(rounds):
        options = ["--error-exitcode=9", "--leak-check=full", "--errors-for-leak-kinds=definite,indirect"]
        result = sk.execute("valgrind", *options, "--fair-sched=yes", host, library, 8, rounds, timeout=280)
        assert len(set(verified_counters(key, result.stdout))) == 8 * rounds
        return re.search(r"in use at exit: ([\d,]+) bytes", result.stderr)[1]

    assert bytes_left(125) == bytes_left(2)


def test_only_the_four_functions_are_exported(sk, library):
    symbols = sk.execute("nm", "--dynamic", "--defined-only", "--just-symbols", library).stdout.split()
    assert sorted(symbols) == ["sk_api_version", "sk_enroll", "sk_load_resident_keys", "sk_sign"]


def test_the_library_needs_no_openssl_and_can_start_no_thread(sk, library):
    needed = re.findall(r"NEEDED.*\[(.*?)\.so", sk.execute("readelf", "--dynamic", library).stdout)
    assert "libc" in needed
    assert not {"libssl", "libcrypto"} & set(needed)
    imports = sk.execute("nm", "--dynamic", "--undefined-only", library).stdout
    assert not re.search(r"\b(pthread_create|sigaction|signal|exit)@", imports)
