"""The verifier behind SSH signatures: in an SSH server, and in a service that takes signed messages."""

import asyncio
import base64
import contextlib
import hashlib
import warnings

from planted_server import ACCOUNT, PlantedServer
from verifier import Assertion

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "DSA is deprecated")
    import asyncssh
    from asyncssh.packet import SSHPacket, String

NAMESPACE = "login"


def read_key(blob):
    """The public key and its application."""
    fields = SSHPacket(blob)
    if b"ecdsa" in fields.get_string():
        fields.get_string()
    return fields.get_string(), fields.get_string()


def read_assertion(key_blob, signature_blob, **more):
    key, application = read_key(key_blob)
    fields = SSHPacket(signature_blob)
    kind, signature = fields.get_string(), fields.get_string()
    if b"ecdsa" in kind:
        numbers = SSHPacket(signature)
        signature = numbers.get_mpint(), numbers.get_mpint()
    return Assertion(key, fields.get_byte(), fields.get_uint32(), signature, application=application, **more)


class Ssh(PlantedServer):
    """AsyncSSH, for `sk-soft ssh`. It has every key sign, so that only the verifier refuses."""

    host_key = asyncssh.generate_private_key("ssh-ed25519")

    def login(self):
        settings = ["StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "LogLevel=ERROR"]
        options = [f"-o{setting}" for setting in settings]
        return ["sk-soft", "ssh", "--", "-Fnone", *options, f"-p{self.port}", f"{ACCOUNT}@127.0.0.1", "true"]

    def serve(self, sock):
        asyncio.run(self._serve(sock))

    async def _serve(self, sock):
        with contextlib.suppress(asyncssh.DisconnectError):
            connection = await asyncssh.run_server(
                sock,
                server_factory=lambda: Gate(self.verifier),
                server_host_keys=[self.host_key],
                kex_algs=["curve25519-sha256"],
                gss_host=None,
                process_factory=lambda process: process.exit(0),
            )
            await connection.wait_closed()


class Gate(asyncssh.SSHServer):
    def __init__(self, verifier):
        self.verifier = verifier

    def public_key_auth_supported(self):
        return True

    def validate_public_key(self, username, key):
        # AsyncSSH goes on to call this, with the session's id and the request as the data.
        key.verify = lambda data, signature: self.verifier.admits(
            username, read_assertion(key.public_data, signature), data
        )
        return True


class SshSig(PlantedServer):
    """Sends a challenge, and reads it back with the signature of `ssh-keygen -Y sign`.

    No part of this client is sk-soft's, so only the key can lie.
    """

    def login(self):
        key_file = self.sk.folder / "id"
        key_file.touch(0o600)
        key_file.write_text(self.sk("key", "show", ACCOUNT, "--format", "openssh-private").stdout)
        script = f"""
            exec 3<>/dev/tcp/127.0.0.1/{self.port}
            read -r challenge <&3
            echo "$challenge" >&3
            ssh-keygen -Y sign -n {NAMESPACE} -f id <<<"$challenge" >&3
            read -r verdict <&3
            test "$verdict" = welcome
        """
        return ["bash", "-ec", script]

    def serve(self, sock):
        challenge = self.verifier.new_challenge().hex().encode() + b"\n"
        sock.sendall(challenge)
        lines = []
        with sock.makefile("rb") as stream:
            while b"-----END SSH SIGNATURE-----\n" not in lines:
                lines.append(stream.readline())
                if not lines[-1]:
                    raise EOFError
        fields = SSHPacket(base64.b64decode(b"".join(lines[2:-1])).removeprefix(b"SSHSIG\0\0\0\1"))
        key, _namespace, _reserved, _hash, signature = (fields.get_string() for _ in range(5))
        assertion = read_assertion(key, signature, data=signed_data, challenge=lines[0])
        sock.sendall(b"welcome\n" if self.verifier.admits(ACCOUNT, assertion, challenge) else b"refused\n")


def signed_data(message):
    return b"SSHSIG" + b"".join(map(String, [NAMESPACE, "", "sha512", hashlib.sha512(message).digest()]))
