"""A Flask app that signs in with Authlib. Its arguments are its port, the issuer and its client secret."""

import secrets
import sys

from authlib.integrations.flask_client import OAuth
from flask import Flask, Response, jsonify, url_for

port, issuer, secret = sys.argv[1:]
app = Flask(__name__)
app.secret_key = secrets.token_hex()
gate = OAuth(app).register(
    "gate",
    client_id="flask",
    client_secret=secret,
    server_metadata_url=f"{issuer}/.well-known/openid-configuration",
    client_kwargs={"scope": "openid profile email", "code_challenge_method": "S256"},
)


@app.get("/")
def sign_in() -> Response:
    return gate.authorize_redirect(url_for("callback", _external=True))


@app.get("/callback")
def callback() -> Response:
    tokens = gate.authorize_access_token()
    refreshed = gate.fetch_access_token(grant_type="refresh_token", refresh_token=tokens["refresh_token"])
    return jsonify(id_token=tokens["userinfo"], userinfo=gate.userinfo(token=refreshed))


app.run("127.0.0.1", int(port))
