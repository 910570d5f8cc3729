"""Times a whole check of a client: libfido2's tools, which register, sign, and verify both."""

import json
import time
from typing import NamedTuple

from support.command import SkSoft

CLIENT = r"""hash=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
printf '%s\nexample.org\nname\nAAAA\n' $hash | fido2-cred -M -o made "$SK_SOFT_DEVICE"
fido2-cred -V -i made -o key
{ read -r id; cat >key.pem; } <key
printf '%s\nexample.org\n%s\n' $hash "$id" | fido2-assert -G -p -o signed "$SK_SOFT_DEVICE"
fido2-assert -V -p -i signed key.pem
"""


class Run(NamedTuple):
    microseconds: float
    fired: int


def with_libfido2(sk: SkSoft) -> Run:
    start = time.perf_counter()
    ran = sk("check", "--client", "--format=json", "--", "sh", "-ec", CLIENT, status=None, timeout=900)
    elapsed = time.perf_counter() - start
    report = json.loads(ran.stdout)
    if report["trouble"]:
        raise RuntimeError(f"the check was incomplete: {report['trouble']}")
    return Run(elapsed * 1e6, sum(case["fired"] for case in report["cases"]))
