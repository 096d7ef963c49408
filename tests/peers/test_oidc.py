"""Logins against OpenBao's OpenID Connect provider."""

import base64
from urllib.parse import parse_qsl, urlsplit

import pytest
import requests
from harness import Chancery, background, free_port, wait_until

TEMPLATE = """{"preferred_username": {{identity.entity.name}},
               "groups": {{identity.entity.groups.names}}}"""


class Provider:
    def __init__(self, port):
        self.url = f"http://127.0.0.1:{port}"
        self.issuer = f"{self.url}/v1/identity/oidc/provider/sso"
        self.call("sys/auth/userpass", type="userpass")
        self.call(
            "identity/oidc/scope/profile", template=base64.b64encode(TEMPLATE.encode()).decode()
        )
        self.call(
            "identity/oidc/provider/sso", allowed_client_ids=["*"], scopes_supported=["profile"]
        )

    def call(self, path, method="POST", token="root", params=None, **body):
        answer = requests.request(
            method,
            f"{self.url}/v1/{path}",
            json=body or None,
            params=params,
            headers={"X-Vault-Token": token},
            timeout=30,
        )
        assert answer.ok, answer.text
        return answer.json() if answer.content else None

    def person(self, name, group):
        """Returns their token at the provider."""
        self.call(f"auth/userpass/users/{name}", password="secret")
        login = self.call(f"auth/userpass/login/{name}", password="secret")["auth"]
        self.call(f"identity/entity/id/{login['entity_id']}", name=name)
        self.call("identity/group", name=group, member_entity_ids=[login["entity_id"]])
        return login["client_token"]

    def server(self, folder, algorithm="RS256", kind="confidential"):
        ca = Chancery(folder, OIDC_GROUP_ROLES="pki => manager", OIDC_SCOPES="openid profile")
        self.call("identity/oidc/key/signing", algorithm=algorithm, allowed_client_ids=["*"])
        callback = f"{ca.https}/users/oidc/callback"
        client = {"key": "signing", "client_type": kind, "assignments": ["allow_all"]}
        self.call("identity/oidc/client/ca", redirect_uris=[callback], **client)
        client = self.call("identity/oidc/client/ca", "GET")["data"]
        ca.settings |= {"OIDC_ISSUER": self.issuer, "OIDC_CLIENT_ID": client["client_id"]}
        ca.settings["OIDC_CLIENT_SECRET"] = client.get("client_secret", "")
        return ca

    def authorize(self, ca, token):
        """Does what the provider's page does. Returns the browser, and its way back."""
        browser = ca.browser()
        onward = browser.get(f"{ca.https}/users/oidc/start", allow_redirects=False)
        question = dict(parse_qsl(urlsplit(onward.headers["Location"]).query))
        assert question["code_challenge_method"] == "S256"
        answer = self.call("identity/oidc/provider/sso/authorize", "GET", token, question)
        return browser, f"{question['redirect_uri']}?code={answer['code']}&state={answer['state']}"


@pytest.fixture
def provider():
    port = free_port()
    options = f"-dev-listen-address=127.0.0.1:{port} -dev-root-token-id=root -dev-no-store-token"
    with background(f"bao server -dev {options}", port):
        wait_until(lambda: requests.get(f"http://127.0.0.1:{port}/v1/sys/health", timeout=5).ok)
        yield Provider(port)


@pytest.mark.parametrize(
    "how", [("RS256", "confidential"), ("ES384", "public"), ("EdDSA", "public")]
)
def test_the_code_flow_maps_groups(tmp_path, provider, how):
    with provider.server(tmp_path / "server", *how) as ca:
        assert "Log in with single sign-on" in ca.browser().get(f"{ca.https}/users/login").text
        browser, back = provider.authorize(ca, provider.person("alice", "pki"))
        assert browser.get(back).url == f"{ca.https}/dashboard"
        alice = ca.api("GET", "users/alice")
        assert (alice["source"], alice["role"]) == ("oidc", "manager")


def test_who_is_refused(tmp_path, provider):
    with provider.server(tmp_path / "server") as ca:
        for name, group, status in [("outsider", "guests", 403), ("admin", "PKI", 409)]:
            browser, back = provider.authorize(ca, provider.person(name, group))
            assert browser.get(back).status_code == status

        alice = provider.person("alice", "pki")
        (_, back), (other, others_back) = [provider.authorize(ca, alice) for _ in range(2)]
        assert "began in another browser" in ca.browser().get(back).text
        # A stolen code is useless in another login, whose PKCE verifier differs.
        injected = back.split("&")[0] + "&" + others_back.split("&")[1]
        assert "redeeming the code failed" in other.get(injected).text
        assert len(ca.api("GET", "users")["items"]) == 1
