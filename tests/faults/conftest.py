import fronts
import pytest
from support.pty_device import PtyDevice


@pytest.fixture(params=["provider", "ctap2", "u2f"])
def front(request, sk, provider):
    if request.param == "provider":
        yield fronts.Provider(provider)
    else:
        with PtyDevice(sk, "--builtin-uv") as device:
            yield {"ctap2": fronts.Ctap2, "u2f": fronts.U2f}[request.param](device)


@pytest.fixture
def key(provider):
    return provider.enroll()
