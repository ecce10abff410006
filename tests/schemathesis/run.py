#!/usr/bin/env python3
"""Runs schemathesis against a new homeserver on loopback, as a stranger and then as a manager.

Usage: run.py HOMESERVER_BINARY [EXAMPLES_PER_OPERATION]
"""

import base64
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import requests
from blake3 import blake3
from nacl.signing import SigningKey

HERE = Path(__file__).resolve().parent
BASE32, Z_BASE32 = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567", "ybndrfg8ejkmcpqxot1uwisza345h769"

# Each could end the manager's own session or account.
ENDS_SESSION = r"^DELETE /(v1/(session|account|grants/.*)|session|auth/grant/session.*)$"

# Without a proxy's or Keystead's variables, nothing leads anywhere but to the server.
ENVIRONMENT = {"PATH": os.environ["PATH"], "PYTHONDONTWRITEBYTECODE": "1"}
HTTP = requests.Session()
HTTP.trust_env = False


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def string(text: bytes) -> bytes:
    return varint(len(text)) + text


def sign(key: SigningKey, purpose: bytes, *fields: bytes) -> tuple[str, bytes]:
    """A signed message of docs/protocol.md, and its digest."""
    body = b"keystead/" + purpose + b"\0\x01" + b"".join(fields)
    return base64.urlsafe_b64encode(body + key.sign(body).signature).decode().rstrip("="), blake3(body).digest()


def open_account(url: str) -> tuple[str, str]:
    """A new account's key, and a bearer that manages it."""
    key, now = SigningKey.generate(), int(time.time())
    user, server = bytes(key.verify_key), HTTP.get(f"{url}/info").json()["public_key"]
    audience = base64.b32decode(server.translate(str.maketrans(Z_BASE32, BASE32)) + "====")
    signup, _ = sign(key, b"account-signup", user, audience, varint(now), os.urandom(16))
    HTTP.post(f"{url}/v1/signup", json={"request": signup}).raise_for_status()
    terms = [string(b"/:rw"), string(b"localhost"), user, audience, varint(now + 3600), os.urandom(32)]
    manage_with_no_mandates_or_device = b"\x01\0\0"
    token, digest = sign(key, b"auth-token", varint(now), user, *terms, manage_with_no_mandates_or_device)
    proof, _ = sign(key, b"possession-proof", audience, b"\0", digest, varint(now), os.urandom(16))
    reply = HTTP.post(f"{url}/v1/sessions", json={"token": token, "proof": proof})
    reply.raise_for_status()
    name = base64.b32encode(user).decode().rstrip("=").translate(str.maketrans(BASE32, Z_BASE32))
    return name, reply.json()["bearer"]


def passes(url: str, user: str, examples: str, folder: str, *options: str) -> bool:
    command = [sys.executable, "-m", "schemathesis.cli", "run", str(HERE.parents[1] / "docs/openapi.yaml")]
    command += ["--url", url, "--checks", "not_a_server_error", "--phases", "coverage,fuzzing"]
    command += ["--max-examples", examples, "--seed", "1", "--max-redirects", "0", "--request-timeout", "30"]
    command += ["--generation-database", "none", "--suppress-health-check", "all", "--warnings", "off"]
    hooks = {"SCHEMATHESIS_HOOKS": str(HERE / "hooks.py"), "ACCOUNT": user}
    return subprocess.run([*command, *options], cwd=folder, env=ENVIRONMENT | hooks, timeout=900).returncode == 0


def main(binary: str, examples: str = "50") -> bool:
    with tempfile.TemporaryDirectory() as folder:
        command = [binary, "--data-dir", f"{folder}/data", "--listen", "127.0.0.1:0", "--signup", "open"]
        command += ["--rate-limits", "off", "--discovery", "off", "--log-level", "warn"]
        polls = {"KEYSTEAD_RELAY_POLL_TIMEOUT": "20ms", "KEYSTEAD_RELAY_LINK_TIMEOUT": "20ms"}
        with subprocess.Popen(command, env=ENVIRONMENT | polls, stdout=subprocess.PIPE, text=True) as server:
            try:
                url = server.stdout.readline().split()[-1]
                user, bearer = open_account(url)
                as_stranger = passes(url, user, examples, folder)
                options = ["--header", f"Authorization: Bearer {bearer}", "--exclude-name-regex", ENDS_SESSION]
                as_manager = passes(url, user, examples, folder, *options)
                # Had the session ended on the way, the second run would have seen only refusals.
                HTTP.get(f"{url}/v1/account", headers={"Authorization": f"Bearer {bearer}"}).raise_for_status()
                return as_stranger and as_manager
            finally:
                server.terminate()


if __name__ == "__main__":
    sys.exit(__doc__ if len(sys.argv) not in (2, 3) else not main(*sys.argv[1:]))
