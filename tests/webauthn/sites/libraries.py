"""Four libraries, each called as its manual shows, with verification and residence required."""

import json
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import fido2.features
from fido2.server import Fido2Server
from support import ROOT
from webauthn.helpers import structs

import webauthn

from .application import decode, encode

fido2.features.server_kw_only.enabled = True
REQUIRED = structs.UserVerificationRequirement.REQUIRED


class PyWebauthn:
    """`trust` maps an attestation format to its roots, in PEM."""

    def __init__(self, origin, attestation="none", trust=None):
        self.rp_id, self.attestation, self.trust = urlsplit(origin).hostname, attestation, trust
        self.expected = {"expected_rp_id": self.rp_id, "expected_origin": origin}

    def creation_options(self, account, ids):
        options = webauthn.generate_registration_options(
            rp_id=self.rp_id,
            rp_name="Test",
            user_id=account.handle,
            user_name=account.name,
            attestation=structs.AttestationConveyancePreference(self.attestation),
            exclude_credentials=[structs.PublicKeyCredentialDescriptor(id) for id in ids],
            authenticator_selection=structs.AuthenticatorSelectionCriteria(
                resident_key=structs.ResidentKeyRequirement.REQUIRED, user_verification=REQUIRED
            ),
        )
        return json.loads(webauthn.options_to_json(options)), options

    def register(self, options, response):
        made = webauthn.verify_registration_response(
            credential=response,
            expected_challenge=options.challenge,
            require_user_verification=True,
            supported_pub_key_algs=[entry.alg for entry in options.pub_key_cred_params],
            pem_root_certs_bytes_by_fmt=self.trust,
            **self.expected,
        )
        return made.credential_id, (made.credential_public_key, made.sign_count)

    def request_options(self, ids):
        allowed = [structs.PublicKeyCredentialDescriptor(id) for id in ids]
        options = webauthn.generate_authentication_options(
            rp_id=self.rp_id, allow_credentials=allowed, user_verification=REQUIRED
        )
        return json.loads(webauthn.options_to_json(options)), options

    def log_in(self, options, response, record):
        login = webauthn.verify_authentication_response(
            credential=response,
            expected_challenge=options.challenge,
            credential_public_key=record[0],
            credential_current_sign_count=record[1],
            require_user_verification=True,
            **self.expected,
        )
        return record[0], login.new_sign_count


class PythonFido2:
    def __init__(self, origin):
        self.server = Fido2Server({"id": urlsplit(origin).hostname, "name": "Test"})

    def creation_options(self, account, ids):
        user = {"id": account.handle, "name": account.name, "displayName": account.name}
        options, state = self.server.register_begin(
            user,
            credentials=self.descriptors(ids),
            resident_key_requirement="required",
            user_verification="required",
        )
        return dict(options), state

    def register(self, state, response):
        credential = self.server.register_complete(state, response).credential_data
        return credential.credential_id, credential

    def request_options(self, ids):
        options, state = self.server.authenticate_begin(self.descriptors(ids), user_verification="required")
        return dict(options), state

    def log_in(self, state, response, credential):
        return self.server.authenticate_complete(state, [credential], response)

    def descriptors(self, ids):
        return [{"type": "public-key", "id": id} for id in ids]


class NodeLibrary:
    """One of the libraries of libraries.mjs, which answers a line of JSON with a line of JSON."""

    def __init__(self, stack, sk, name, origin):
        script = Path(__file__).with_suffix(".mjs")
        command = ["node", script, ROOT / "target/node", name, origin]
        self.node = stack.enter_context(sk.start(*command, stdin=subprocess.PIPE, stderr=None))

    def call(self, *words):
        print(json.dumps(words), file=self.node.stdin, flush=True)
        reply = json.loads(self.node.stdout.readline())
        if "error" in reply:
            raise ValueError(reply["error"])
        return reply["result"]

    def creation_options(self, account, ids):
        options = self.call("creationOptions", encode(account.handle), account.name, list(map(encode, ids)))
        return options, options

    def register(self, options, response):
        record = self.call("register", options, response)
        return decode(record["id"]), record

    def request_options(self, ids):
        options = self.call("requestOptions", list(map(encode, ids)))
        return options, options

    def log_in(self, options, response, record):
        return self.call("logIn", options, response, record)
