"""A running `sk-soft device --transport preload --env`, which the commands of `sk` see while it lasts.

with PreloadDevice(sk, "--builtin-uv") as device:
    sk.execute("fido2-token", "-I", device.path)
"""

import contextlib
from pathlib import Path

from .command import wait_until


class PreloadDevice(contextlib.ExitStack):
    """On the token of `sk`, or on that of a `--home` among the options. Another may be made inside it."""

    def __init__(self, sk, *options, env=None):
        super().__init__()
        self.sk = sk
        self._log = sk.folder / "device.log"
        command = ["sk-soft", "device", "--transport", "preload", "--env", *options]
        with self._log.open("a") as log:
            self.process = self.enter_context(sk.start(*command, env=env, stderr=log))
        self.variables = dict(line.split("=", 1) for line in self.process.stdout.read().splitlines())
        assert self.variables, f"the device stopped: {self.messages()}"
        self.path = self.variables["SK_SOFT_DEVICE"]
        self.socket = Path(self.variables["SK_SOFT_PRELOAD"].split(":")[-1], "socket")
        self.callback(setattr, sk, "env", sk.env)
        sk.env = sk.env | self.variables

    def messages(self):
        """What the device has said on stderr."""
        return self._log.read_text()

    def unplug(self):
        self.sk("fault", "add", "unplugged")
        wait_until(lambda: not self.socket.exists(), "the node to go")

    def plug_in(self):
        """Clears every stored fault, and waits for the node to be back."""
        self.sk("fault", "clear")
        wait_until(self.socket.exists, "the node to come back")
