"""A pytest plugin that takes down what each test gives the product, as seeds in the folder `FUZZ_SEEDS`."""

import base64
import contextlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest
import seeds
from fido2 import cbor
from fido2.ctap2.pin import PinProtocolV1, PinProtocolV2
from fido2.hid import CTAPHID, CtapHidDevice
from support.command import SkSoft
from support.pty_device import PtyConnection

# As in src/judge.rs: the same calls then make the same key handles.
SEED = "fuzz"
DEVICE_TARGETS = ["hid", "ctap2", "u2f"]
MOST_STEPS = {"hid": 40, "ctap2": 16, "u2f": 16, "webauthn": 12}


class Recording:
    def __init__(self) -> None:
        self.folder = Path(os.environ["FUZZ_SEEDS"])
        self.steps: dict[str, list[tuple[str, bytes]]] = defaultdict(list)
        self.plain_texts: dict[bytes, bytes] = {}
        self.homes: set[Path] = set()

    def command(self, sk: Any, *command: object, **_: object) -> None:
        """Notes what the owner does to the token, and the files that are imported."""
        sk.env.setdefault("SK_SOFT_SEED", SEED)
        self.homes.add(sk.home)
        self.keep_token(sk.home)
        words = [str(word) for word in command]
        match words[1:]:
            case ["device", *options]:
                options = [
                    "fido-u2f" if it == option(words, "--attestation") == "u2f" else it for it in options
                ]
                self.for_devices("plug", " ".join([profile(sk.home), *options]))
            case ["touch", *_]:
                self.for_devices("touch", "")
            case ["fault", "add", fault, *_] if fault.startswith("touch-manual"):
                self.for_devices("hold", "")
            case ["pin", "set", pin] | ["init", *_, "--pin", pin]:
                self.for_devices("pin", pin)
            case ["key", "add", *_] if (path := sk.folder / option(words, "--from")).is_file():
                self.keep_key(path.read_bytes()[: seeds.MAX_LEN])

    def ceremony(self, sk: Any, *command: object, input: str = "", **_: object) -> None:
        words = [str(word) for word in command]
        if words[1:3] in (["webauthn", "create"], ["webauthn", "get"]):
            settings = {"profile": profile(sk.home)} | {
                it: option(words, f"--{it}") for it in ["origin", "user"]
            }
            settings["any-rp-id"] = "yes" if "--any-rp-id" in words else ""
            self.steps["webauthn"] += [(name, value.encode()) for name, value in settings.items() if value]
            self.steps["webauthn"].append((words[2], input.encode()[: seeds.MAX_LEN]))

    def packet(self, _connection: object, data: bytes) -> None:
        self.steps["hid"].append(("packets", data.rstrip(b"\0")))

    def message(self, _device: object, kind: int, data: bytes = b"", *_: object, **__: object) -> None:
        if kind == CTAPHID.MSG:
            self.steps["u2f"].append(("apdu", data))
        elif kind == CTAPHID.CBOR:
            with contextlib.suppress(Exception):
                data = data[:1] + cbor.encode(self.decrypted(cbor.decode(data[1:])))
            self.steps["ctap2"].append(("cbor", data))

    def decrypted(self, value: Any) -> Any:
        """The target encrypts these again, under the keys of its own run."""
        if isinstance(value, dict):
            return {key: self.decrypted(item) for key, item in value.items()}
        return self.plain_texts.get(value, value) if isinstance(value, bytes) else value

    def for_devices(self, name: str, text: str) -> None:
        for target in DEVICE_TARGETS:
            self.steps[target].append((name, text.encode()))

    def keep_key(self, content: bytes) -> None:
        seeds.save(self.folder / "import", content)
        for block in re.findall(rb"KEY-----\n([\w+/=\n]+)-----END", content):
            with contextlib.suppress(ValueError):
                seeds.save(self.folder / "import", base64.b64decode(block))

    def keep_token(self, home: Path) -> None:
        with contextlib.suppress(OSError):
            seeds.save(self.folder / "files", seeds.join(seeds.token_files(home)))

    def save(self) -> None:
        for home in self.homes:
            self.keep_token(home)
        # No test's clock, second client or forged proof can be taken down, so a copy has them added.
        renamed = {"cbor": "raw", "packets": "packets2"}
        for target, steps in self.steps.items():
            steps = steps[: MOST_STEPS[target]]
            middle = len(steps) // 2
            later = [(renamed.get(name, name), body) for name, body in steps[middle:]]
            varied = [*steps[:middle], ("wait", b"750"), *later, ("hang-up", b"")]
            for seed in [steps, varied] if target in DEVICE_TARGETS else [steps]:
                seeds.save(self.folder / target, seeds.join(seed))


def option(words: list[str], name: str) -> str:
    return words[words.index(name) + 1] if name in words[:-1] else ""


def profile(home: Path) -> str:
    with contextlib.suppress(OSError, ValueError, KeyError):
        return str(json.loads((home / "token.json").read_text())["profile"])
    return ""


@pytest.fixture(autouse=True)
def record() -> Iterator[None]:
    recording = Recording()

    def listen(owner: type, name: str, listener: Callable[..., None]) -> None:
        def heard(*arguments: object, **options: object) -> object:
            listener(*arguments, **options)
            return real(*arguments, **options)

        real = getattr(owner, name)
        patch.setattr(owner, name, heard)

    def remember(protocol: type) -> None:
        def encrypt(self: object, key: bytes, plain_text: bytes) -> bytes:
            encrypted: bytes = real(self, key, plain_text)
            recording.plain_texts[encrypted] = plain_text
            return encrypted

        real = vars(protocol)["encrypt"]
        patch.setattr(protocol, "encrypt", encrypt)

    with pytest.MonkeyPatch.context() as patch:
        listen(SkSoft, "start", recording.command)
        listen(SkSoft, "execute", recording.ceremony)
        listen(PtyConnection, "write_packet", recording.packet)
        listen(CtapHidDevice, "call", recording.message)
        remember(PinProtocolV1)
        remember(PinProtocolV2)
        yield
    recording.save()
