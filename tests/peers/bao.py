"""An OpenBao server that can be sealed, and checks that any CA of ours must pass."""

import json
import os
from contextlib import contextmanager
from pathlib import Path

import requests
from harness import background, free_port, run, wait_until


class Bao:
    def __init__(self, url):
        self.url, self.token = url, ""
        secrets = self.call("sys/init", secret_shares=1, secret_threshold=1)
        self.key, self.token = secrets["keys"][0], secrets["root_token"]
        self.unseal()

    def call(self, path, method="POST", namespace="", **body):
        headers = {"X-Vault-Token": self.token, "X-Vault-Namespace": namespace}
        url = f"{self.url}/v1/{path}"
        answer = requests.request(
            method, url, json=body or None, headers=headers, verify="bao.pem", timeout=60
        )
        assert answer.ok, answer.text
        return answer.json() if answer.content else None

    def unseal(self):
        self.call("sys/unseal", key=self.key)
        health = f"{self.url}/v1/sys/health"
        wait_until(lambda: requests.get(health, verify="bao.pem", timeout=5).status_code == 200)

    def set_up(self, ca, arguments=""):
        """Runs `vault setup`, and gives the server what that prints."""
        ca.settings |= {"VAULT_ADDRESS": self.url, "VAULT_CA_CERT_PATH": Path("bao.pem").resolve()}
        os.environ["VAULT_TOKEN"] = self.token
        try:
            printed = ca.command(f"vault setup {arguments}")
        finally:
            del os.environ["VAULT_TOKEN"]
        ca.settings |= dict(line.split("=") for line in printed.split()) | {"VAULT_ENABLED": "true"}


@contextmanager
def bao_server():
    """Over TLS, under a certificate that no system trusts."""
    port, names = free_port(), "-subj /CN=bao -addext subjectAltName=IP:127.0.0.1"
    run(f"openssl req -x509 -newkey rsa:2048 -nodes {names} -keyout bao.key -out bao.pem")
    listener = {
        "address": f"127.0.0.1:{port}",
        "tls_cert_file": "bao.pem",
        "tls_key_file": "bao.key",
    }
    settings = {"storage": {"inmem": {}}, "listener": {"tcp": listener}, "disable_clustering": True}
    Path("bao.json").write_text(json.dumps(settings))
    with background("bao server -config bao.json", port):
        yield Bao(f"https://127.0.0.1:{port}")


def ocsp(ca, authority, file):
    ca.fetch(f"{authority}.pem", f"{authority}.chain.pem")
    trust = f"-issuer {authority}.pem -CAfile {authority}.chain.pem"
    printed = run(f"openssl ocsp {trust} -cert {file} -url {ca.http}/ocsp")
    assert "Response verify OK" in printed
    return printed


def issue_and_revoke(ca, authority, policy):
    """OpenSSL must accept a new certificate, and then refuse it by OCSP and by CRL."""
    issued = ca.issue("leaf", policy)
    assert issued["authority"] == authority and "leaf.pem: good" in ocsp(ca, authority, "leaf.pem")
    verify = f"openssl verify -crl_check -CRLfile {authority}.crl.pem -CAfile {authority}.chain.pem"
    ca.fetch(f"{authority}.crl.pem")
    run(f"{verify} leaf.pem")
    ca.revoke(issued)
    assert "keyCompromise" in ocsp(ca, authority, "leaf.pem")
    ca.fetch(f"{authority}.crl.pem")
    assert "certificate revoked" in run(f"{verify} leaf.pem", ok=False)
    assert "Key Compromise" in run(f"openssl crl -in {authority}.crl.pem -noout -text")
