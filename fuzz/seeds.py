#!/usr/bin/env python3
"""Fills corpus/TARGET with inputs that parse, from the protocol's vectors and the samples below."""

import base64
import hashlib
import json
import re
import struct
from collections.abc import Iterator
from pathlib import Path

FUZZ = Path(__file__).resolve().parent
VECTORS = FUZZ.parent / "protocol/vectors"

KEY = "y" * 52  # 32 zero bytes
SECRET = "A" * 43  # likewise
USER = "8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo"  # the key of that seed
NOW = 1_800_000_000
URL = "http://localhost:1"

Seed = str | bytes | dict


def strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)


def to_bytes(seed: Seed) -> bytes:
    text = json.dumps(seed, separators=(",", ":")) if isinstance(seed, dict) else seed
    return text.encode() if isinstance(text, str) else text


def sized(data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + data


def jws(kind: str, claims: dict) -> str:
    parts = [{"alg": "EdDSA", "typ": kind}, claims, bytes(64)]
    return ".".join(base64.urlsafe_b64encode(to_bytes(part)).decode().rstrip("=") for part in parts)


def protocol() -> Iterator[Seed]:
    for file in sorted(VECTORS.glob("*.json")):
        for text in strings(json.loads(file.read_text(encoding="utf-8"))):
            is_binary = len(text) > 90 and len(text) % 4 != 1 and re.fullmatch(r"[\w-]+", text, re.ASCII)
            yield base64.urlsafe_b64decode(text + "==") if is_binary else text


def pubky_links() -> Iterator[str]:
    query = f"caps=/pub/a/:rw&relay={URL}/inbox"
    yield f"pubkyauth://signin?{query}&secret={SECRET}&x-source=App"
    yield f"pubkyauth:///?{query}&secret={SECRET}"
    yield f"pubkyauth://signup?{query}&secret={SECRET}&hs={KEY}&st=AAAA-AAAA-AAAA"
    yield f"pubkyauth://signin_grant?{query}&cid=app&cpk={KEY}&secret={SECRET}"
    yield f"pubkyring://signup_grant?{query}&hs={KEY}&cid=app&cpk={KEY}&af=v1&epk={SECRET}"
    yield f"pubkyauth://direct_signup?hs={KEY}"
    yield f"pubkyauth://secret_export?secret={SECRET}"


CLAIMS = {"iss": USER, "client_id": "app", "caps": ["/pub/a/:rwe"], "cnf": USER, "jti": "a", "iat": NOW, "exp": NOW + 9}
GRANT = jws("pubky-grant", CLAIMS)
SCOPED_KEY = {"scope": "/pub/a/", "secret": SECRET}


def pubky() -> Iterator[Seed]:
    yield from pubky_links()
    yield from [f"pubky://{KEY}/pub/a.txt", f"pubky{KEY}", CLAIMS, GRANT, SCOPED_KEY]
    yield {"grant": GRANT, "pop": jws("pubky-pop", {"aud": KEY, "gid": "a", "nonce": "b", "iat": NOW})}
    yield {"version": "v1", "grant": GRANT, "encryption_keys": {"version": "v1", "keys": [SCOPED_KEY]}}
    row = {"grant_id": "a", "client_id": "app", "capabilities": "/:r", "issued_at": 1, "expires_at": 2}
    times = {"token_expires_at": 1, "grant_expires_at": 2, "created_at": 0}
    yield row
    yield {"token": "t", "session": row | times | {"homeserver": KEY, "pubky": KEY, "capabilities": ["/:r"]}}
    yield bytes(64) + b"PUBKY:AUTH\0" + struct.pack(">Q", NOW * 10**6) + bytes(32) + b"\x0a/pub/a/:rw"
    yield bytes(33) + b"\x01\0\0\x01\x0a/pub/a/:rw"
    yield b"pubky.org/recovery\n" + bytes(40)
    yield b"pubky-hpke-v1\0" + bytes(range(64))


def homeserver() -> Iterator[Seed]:
    yield from ["bytes=0-99", "bytes=5-", "bytes=-5", f'W/"{SECRET}=", "x"', "*", "(<opaquelocktoken:a-b>)"]
    yield from ["Second-30, Infinite", "Bearer abc", f"a=b; {KEY}=c; {KEY}=d", f"site.{KEY}.:443", "A" * 96]
    yield from [f"{KEY}/pub/a%20b/", f"pubky://{KEY}/pub/a", f"{URL}/storage/{KEY}/pub/a", "abcd-efgh-OIL0"]
    yield from [f"user={KEY}:5&path=/pub/a/&live=true&limit=10&reverse=0", "10MiB/s", "127.0.0.1:1", f"{URL},{URL}"]
    yield "<D:lockinfo><D:lockscope><D:shared/></D:lockscope></D:lockinfo>"
    yield from [f'</base/dav/{"y" * 52}/pub/a> (<opaquelocktoken:a> ["x"]) (Not <DAV:no-lock>)', "Basic YTpi"]
    yield '<propfind xmlns="DAV:"><prop><getetag/><x:a xmlns:x="b&amp;"/></prop><!--<allprop/><propname/>--></propfind>'
    yield '<propertyupdate xmlns="DAV:"><set><prop><lastmodified>5</lastmodified></prop></set><remove/></propertyupdate>'
    scope = "<lockscope><exclusive/></lockscope><locktype><write/></locktype>"
    yield f'<?xml version="1.0"?><lockinfo xmlns="DAV:">{scope}<owner><href><![CDATA[a]]></href></owner></lockinfo>'
    yield {"storage_quota_mb": 5, "rate_read": "200mb/m", "rate_read_burst": 9, "rate_write": "unlimited"}
    yield {"rate_write": "1kb/d", "allowed_write_paths": ["/pub/a/"], "storage_quota_mb": None}
    head = b"keystead-backup 1\nH" + sized(bytes(40))
    yield head + b"T" + sized(b"files") + b"R" + sized(sized(b"key") + b"value")
    blobs = head + b"T" + sized(b"blobs") + b"R" + sized(sized(bytes(16)) + b"\x05" + bytes(32))
    yield blobs + b"B" + sized(bytes(23) + b"\x05" + bytes(32)) + b"D" + sized(b"hello")
    yield head + b"X" + sized(b"the disk is full")


def sdk() -> Iterator[Seed]:
    link = json.loads((VECTORS / "sealed.json").read_text(encoding="utf-8"))["answers"][0]["link"]
    for text in [link, *pubky_links()]:
        extras = None if text == link else {"expires_at": NOW, "app": "a.example"}
        yield text
        yield {"link": text, "key": SECRET, "sealing": SECRET, "progress": {"cancelled": False}, "pubky": extras}
    session = {"homeserver": URL, "reach": "loopback", "terms": {"owner": KEY, "capabilities": "/pub/a/:rw"}}
    own = session | {"credential": {"grant": {"key": SECRET, "audience": KEY, "token": SECRET}}}
    yield from [own, session | {"credential": {"visit": {"home": own, "audience": KEY}}}, {"key": SECRET}]
    keyed = {"key": SECRET, "audience": KEY, "grant": GRANT, "keys": [SCOPED_KEY]}
    yield session | {"credential": {"pubky_grant": keyed}}
    yield from ["keystead-session-v1.e30", f"{URL}/storage/{KEY}/priv/a/?share=s", f"{URL},{URL}", "v1=" + "0" * 64]
    yield f":\n\nevent: PUT\r\ndata: pubky://{KEY}/pub/a\ndata: cursor: 4\ndata: content_hash: {SECRET}=\n\n"
    claims = {"iss": URL, "sub": KEY, "aud": "a.example", "client_id": "b.example", "iat": 1, "exp": 2, "jti": "j"}
    yield from [claims, jws("keystead+jwt", claims), 'max-age="60", no-cache', "Sun, 06 Nov 2044 08:49:37 GMT"]
    yield {"keys": [{"kty": "OKP", "crv": "Ed25519", "use": "sig", "kid": "1", "x": SECRET}]}
    yield b"\x0c\0\0\0\x01" + sized(sized(b"ssh-ed25519") + sized(bytes(32))) + sized(b"comment")
    yield b"\x0e" + sized(sized(b"ssh-ed25519") + sized(bytes(64)))
    for target in [b"\0", b"\x09localhost\0", b"\x01a\x07example\0", b"\x34" + KEY.encode() + b"\0"]:
        binding = b"\0\x01" + target + struct.pack(">6H", 3, 2, 443, 65280, 2, 80)
        records = [(65, binding), (1, bytes([127, 0, 0, 1]))]
        answers = (b"\0" + struct.pack(">HHIH", kind, 1, 60, len(data)) + data for kind, data in records)
        yield struct.pack(">6H", 0, 0x8000, 0, len(records), 0, 0) + b"".join(answers)


def programs() -> Iterator[Seed]:
    settings = 'signup = "open"\r\nlisten = \'127.0.0.1:1\'\nrate_limits = false\nquota = 0x10 # c\n'
    yield from [settings, settings.encode("utf-16"), settings.encode("utf-16-be")]
    yield 'trusted-proxies = ["10.0.0.0/8", "::1"]\ndiscovery = "off"\nadmin-listen = "[::1]:1"\n'
    yield from ["10 GiB", "250ms", "30 days", "600/1m", "10MiB/s", "192.0.2.7, [::ffff:127.0.0.1]:80"]
    yield "Postgres://user:p%40ss@localhost:5432/name?sslmode=verify-full&sslrootcert=/a%20b&hostaddr=::1"
    yield from [f"pubky://{KEY}/pub/a", f"{URL}/storage/{KEY}/priv/a/?share=s", "laptop", "1. Abandon, " * 12]
    yield from (file.read_bytes() for file in (FUZZ.parent / "tests/tests/cli/key-store-v1").iterdir())


def gate() -> Iterator[Seed]:
    yield from [f"# keys\r\n{KEY} Name # note\npubky{USER}\n", URL, "/a/../b?c=d#e", "/_keystead/sign-in"]
    yield "a=b; __Host-keystead-gate-session=c; keystead-gate-pending=d"
    person = f'[[person]]\nid = 1\nname = "Zoë"\nemail = "a@b"\ngroups = ["g"]\nkeys = ["{KEY}"]\nlogins = "c:1"\n'
    yield from [person, person * 2, person.encode("utf-16"), "corp:12345", "solana:" + "1" * 32, "s" * 64 + "1" * 32]
    yield '[[client]]\nid = "a"\nsecret = "0123456789abcdef"\nredirect-uris = ["https://a.example/"]\ngroups = []\n'
    yield '[[provider]]\nid = "corp"\nissuer = "https://corp.example"\nclient-id = "gate"\n'
    yield from ["client_id=app&client_secret=a+%41", "Basic c3BhOg==", "http://127.0.0.1:81/cb"]


for target in [protocol, pubky, homeserver, sdk, programs, gate]:
    folder = FUZZ / "corpus" / target.__name__
    folder.mkdir(parents=True, exist_ok=True)
    for data in map(to_bytes, target()):
        (folder / hashlib.sha256(data).hexdigest()[:16]).write_bytes(data)
