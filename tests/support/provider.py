"""Calls any sk-provider through ctypes, from declarations that share nothing with the Rust ones."""

import ctypes as c
from dataclasses import dataclass

ECDSA, ED25519 = 0, 1
UP, UV, FORCE, RESIDENT = 0x01, 0x04, 0x10, 0x20
GENERAL, UNSUPPORTED, PIN_REQUIRED, NO_DEVICE, EXISTS = -1, -2, -3, -4, -5

_free = c.CDLL(None).free
_free.argtypes = [c.c_void_p]
_free.restype = None


class _Buffer(c.Structure):
    _fields_ = [("data", c.c_void_p), ("len", c.c_size_t)]

    def take(self):
        """The bytes, or None for a null pointer. Frees them."""
        value = c.string_at(self.data, self.len) if self.data else None
        _free(self.data)
        return value


_KEY_BUFFERS = ["public_key", "handle", "signature", "certificate", "authdata"]


class _Enrolled(c.Structure):
    _fields_ = [("flags", c.c_uint8), *((name, _Buffer) for name in _KEY_BUFFERS)]

    def take(self):
        return {name: getattr(self, name).take() for name in _KEY_BUFFERS}


class _Signed(c.Structure):
    _fields_ = [("flags", c.c_uint8), ("counter", c.c_uint32), ("r", _Buffer), ("s", _Buffer)]


class _Resident(c.Structure):
    _fields_ = [
        ("alg", c.c_uint32),
        ("slot", c.c_size_t),
        ("application", c.c_void_p),
        ("key", _Enrolled),
        ("flags", c.c_uint8),
        ("user_id", _Buffer),
    ]


class _Option(c.Structure):
    _fields_ = [("name", c.c_char_p), ("value", c.c_char_p), ("required", c.c_uint8)]


@dataclass
class Key:
    alg: int
    application: bytes
    flags: int
    public_key: bytes
    handle: bytes
    signature: bytes | None = None
    certificate: bytes | None = None
    authdata: bytes | None = None
    user_id: bytes | None = None


@dataclass
class Signature:
    flags: int
    counter: int
    r: bytes
    s: bytes | None


class Refused(Exception):
    def __init__(self, code):
        super().__init__(f"the provider returned {code}")
        self.code = code


def code_of(call, *args, **options):
    """The provider's result for a call: 0, or the code that it was refused with."""
    try:
        call(*args, **options)
    except Refused as refused:
        return refused.code
    return 0


def _check(code):
    if code:
        raise Refused(code)


def _options(options):
    """`options` is a list of (name, value, required)."""
    if options is None:
        return None
    return (c.POINTER(_Option) * (len(options) + 1))(*(c.pointer(_Option(*option)) for option in options))


def _sized(data):
    return data, c.c_size_t(len(data))


class Provider:
    def __init__(self, path):
        self.raw = c.CDLL(str(path))

    def enroll(
        self, alg=ECDSA, application=b"ssh:", flags=UP, pin=None, options=None, challenge=b"challenge"
    ):
        out = c.POINTER(_Enrolled)()
        arguments = (alg, *_sized(challenge), application, flags, pin, _options(options), c.byref(out))
        _check(self.raw.sk_enroll(*arguments))
        key = Key(alg, application, out.contents.flags, **out.contents.take())
        _free(out)
        return key

    def sign(self, key, data=b"data", flags=UP, pin=None, options=None):
        out = c.POINTER(_Signed)()
        which = (key.application, *_sized(key.handle))
        _check(self.raw.sk_sign(key.alg, *_sized(data), *which, flags, pin, _options(options), c.byref(out)))
        signed = out.contents
        signature = Signature(signed.flags, signed.counter, signed.r.take(), signed.s.take())
        _free(out)
        return signature

    def resident_keys(self, pin=None, options=None):
        out, count = c.POINTER(c.POINTER(_Resident))(), c.c_size_t()
        _check(self.raw.sk_load_resident_keys(pin, _options(options), c.byref(out), c.byref(count)))
        keys = []
        for index in range(count.value):
            key = out[index].contents
            application = c.string_at(key.application)
            keys.append(Key(key.alg, application, key.flags, **key.key.take(), user_id=key.user_id.take()))
            _free(key.application)
            _free(out[index])
        _free(out)
        return keys
