"""verify.py ROOT_PEM: has PyPI's `webauthn` judge each line. A line with a `record` is a login."""

import json
import sys
from typing import Any

from webauthn.helpers import base64url_to_bytes, bytes_to_base64url
from webauthn.helpers.structs import AttestationFormat

import webauthn

met: list[str] = []
request: dict[str, Any] = {}


def refuses(name: str) -> bool:
    """The library's copy asks this before each `raise`."""
    met.append(name)
    return bool(name != request["disabled"])


def verify(origin: str | list[str]) -> dict[str, Any]:
    expected: dict[str, Any] = {
        "credential": json.dumps(request["response"]),
        "expected_challenge": base64url_to_bytes(request["challenge"]),
        "expected_rp_id": request["rpId"],
        "expected_origin": origin,
        "require_user_verification": True,
    }
    if record := request.get("record"):
        login = webauthn.verify_authentication_response(
            credential_public_key=base64url_to_bytes(record["key"]),
            credential_current_sign_count=record["counter"],
            **expected,
        )
        return {**record, "counter": login.new_sign_count}
    made = webauthn.verify_registration_response(
        supported_pub_key_algs=request["algorithms"],
        pem_root_certs_bytes_by_fmt={name: [sys.argv[1].encode()] for name in AttestationFormat},
        **expected,
    )
    id, key = bytes_to_base64url(made.credential_id), bytes_to_base64url(made.credential_public_key)
    return {"id": id, "key": key, "counter": made.sign_count}


def outcome() -> dict[str, Any]:
    """Each way to give the origin has a refusal of its own, so a response gets in if it does so by either."""
    errors = []
    for origin in (request["origin"], [request["origin"]]):
        try:
            return {"record": verify(origin), "error": None}
        except Exception as error:
            errors.append(repr(error))
    return {"record": None, "error": errors[0]}


for line in sys.stdin:
    request, met = json.loads(line), []
    print(json.dumps(outcome() | {"met": met}), flush=True)
