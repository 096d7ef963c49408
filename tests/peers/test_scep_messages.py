"""SCEP as Cisco, Apple, Windows, Juniper and jscep write it."""

import base64
import json
import plistlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import quote, urlsplit

import pytest
import requests
from asn1crypto import cms
from browsing import download, follow, log_in
from cryptography import x509
from harness import Chancery
from scep_client import Device, certificates_in, issuer_and_serial


def raw_get(ca, target):
    """HTTP/1.0 with no Host, and the target exactly as given. Returns the head and the body."""
    with socket.create_connection(("127.0.0.1", urlsplit(ca.http).port)) as connection:
        connection.sendall(f"GET {target} HTTP/1.0\r\n\r\n".encode())
        head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
    return head.decode(), body


def test_discovery_at_any_suffix_with_any_message(ca):
    for target in [
        "/scep?operation=GetCACert",
        "/scep/?operation=GetCACert&message=",
        "/scep/pkiclient.exe?operation=GetCACert&message=MY-TRUSTPOINT",
        "/scep/scep/pkiclient.exe?operation=GetCACert&message=default",
        "/scep/cgi-bin/pkiclient.exe?operation=GetCACert&message=0",
        "/cgi-bin/pkiclient.exe?operation=GetCACert&message=Junos%20CA%20name!",
    ]:
        head, body = raw_get(ca, target)
        assert "Content-Type: application/x-x509-ca-ra-cert\r\n" in head
        agent, issuer, root = certificates_in(body)
        agent.verify_directly_issued_by(issuer)
        issuer.verify_directly_issued_by(root)

    head, body = raw_get(ca, "/scep?operation=GetCACaps")
    assert "Content-Type: text/plain\r\n" in head
    assert {"AES", "SHA-384", "Renewal", "POSTPKIOperation"} <= set(body.decode().split())
    assert " 404 " in raw_get(ca, "/scep?operation=GetNextCACert")[0]
    assert " 404 " in raw_get(ca, "/scep/nope?operation=GetCACaps")[0]
    for query in ["", "operation=Other", "operation=PKIOperation&message=AAAA"]:
        assert " 400 " in raw_get(ca, f"/scep?{query}")[0]
    secure = requests.get(f"{ca.https}/scep?operation=GetCACaps", verify=ca.root, timeout=30)
    assert secure.content == body


def test_get_in_every_base64(ca):
    device, nonces = Device(ca), set()
    message = device.message(device.csr(ca.challenge()))
    standard = base64.b64encode(message).decode()
    for encoded in [
        quote(base64.encodebytes(message), safe=""),
        standard,
        standard.replace("+", "%20"),
        base64.urlsafe_b64encode(message).decode().rstrip("="),
    ]:
        reply = device.read(raw_get(ca, f"/scep?operation=PKIOperation&message={encoded}")[1])
        assert reply.status == "0"
        nonces.add(reply.nonce)
    assert len(nonces) == 4 and len(ca.api("GET", "certificates")["items"]) == 1


def test_replies_mirror_the_request(ca):
    device = Device(ca, "/scep/device")
    for how in [
        {"digest": "sha1", "cipher": "tripledes_3key", "nonce": b"short"},
        {"digest": "sha256", "cipher": "aes128_cbc", "ber": True},
        {"digest": "sha384", "cipher": "aes192_cbc", "oaep": "sha1", "nonce": b"n" * 40},
        {"digest": "sha512", "cipher": "aes256_cbc", "oaep": "sha256"},
    ]:
        reply = device.send(device.csr(ca.challenge(policy="device")), **how)
        assert (reply.status, reply.digest, reply.cipher) == ("0", how["digest"], how["cipher"])
        [leaf] = reply.certificates
        assert leaf.public_key() == device.key.public_key()


def test_a_routers_subject_and_any_string_type(ca):
    device = Device(ca)
    subject = "1.2.840.113549.1.9.2=r1.example.com+2.5.4.5=FTX1234"
    for string_tag in [0x13, 0x0C, 0x16, 0x14, 0x1E]:
        csr = device.csr(ca.challenge(name="r1.example.com"), subject, string_tag, "sha1")
        assert device.send(csr).certificates[0].subject == x509.Name.from_rfc4514_string(subject)


def test_des_and_md5_need_the_legacy_switch(ca, tmp_path):
    device = Device(ca)
    for how, named in [({"cipher": "des"}, "DES-CBC"), ({"digest": "md5"}, "md5")]:
        reply = device.send(device.csr(ca.challenge()), **how)
        assert (reply.status, reply.failure) == ("2", "0")
        assert named in ca.last_refusal() and named in ca.printed()

    with Chancery(tmp_path / "legacy", SCEP_ALLOW_LEGACY_ALGORITHMS="true") as legacy:
        device = Device(legacy)
        csr = device.csr(legacy.challenge(), digest="md5")
        reply = device.send(csr, cipher="des", digest="md5")
        assert (reply.status, reply.cipher, reply.digest) == ("0", "des", "md5")


def test_every_failure_to_decrypt_looks_alike(ca):
    device = Device(ca)
    csr, seen = device.csr(ca.challenge()), set()
    for oaep in [None, "sha1"]:
        for spoil in ["key", "length", "content"]:
            reply = device.send(csr, spoil=spoil, oaep=oaep)
            seen.add((reply.status, reply.failure, reply.size, ca.last_refusal()))
    wrong = device.send(device.csr("WRONG"))
    assert [outcome[:3] for outcome in seen] == [("2", "2", wrong.size)]

    forged = bytearray(device.message(csr))
    forged[-1] ^= 1
    assert device.post(bytes(forged)).failure == "1"


def test_get_cert_get_crl_and_the_chain(ca):
    settings = {"name": "vpn", "authority": "rsa", "scep": {"include_chain": True}}
    ca.api("POST", "policies", settings)
    device = Device(ca, "/scep/vpn")
    leaf, issuer, _ = device.send(device.csr(ca.challenge(policy="vpn"))).certificates
    assert device.send(issuer_and_serial(leaf), kind=21).certificates == [leaf]
    # Noise must look like an unknown serial, or it would tell what an envelope decrypts to.
    seen = set()
    for content in [issuer_and_serial(leaf, 7), b"\x80\x01a", b"noise"]:
        seen.add((device.send(content, kind=21).failure, ca.last_refusal()))
    assert seen == {("4", "there is no such certificate")}

    ca.revoke(ca.api("GET", "certificates")["items"][0])
    content = device.send(issuer_and_serial(issuer), kind=22).content
    crl = x509.load_der_x509_crl(cms.ContentInfo.load(content)["content"]["crls"][0].dump())
    assert crl.is_signature_valid(issuer.public_key())
    assert [entry.serial_number for entry in crl] == [leaf.serial_number]


@pytest.fixture
def mdm():
    """Accepts the challenge `yes`, redirects on `elsewhere`, and notes what it is asked."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            question = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            asked.append({**question, "authorization": self.headers["Authorization"]})
            self.send_response(307 if question["challenge"] == "elsewhere" else 200)
            self.send_header("Location", "/other")
            self.end_headers()
            self.wfile.write(json.dumps({"allow": question["challenge"] == "yes"}).encode())

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever).start()
    yield f"http://127.0.0.1:{server.server_port}/check", asked
    server.shutdown()


def test_a_webhook_validates_an_mdms_challenges(ca, tmp_path, mdm):
    url, asked = mdm
    webhook = {"webhook_url": url, "webhook_token": "t0ken"}
    settings = {"name": "mdm", "authority": "rsa", "scep": webhook}
    ca.api("POST", "policies", settings)
    device = Device(ca, "/scep/mdm")
    assert device.send(device.csr("yes")).status == "2"
    assert "[OUTBOUND] allowed_networks" in ca.last_refusal() and asked == []

    with Chancery(tmp_path / "open", OUTBOUND_ALLOWED_NETWORKS="127.0.0.1") as ca:
        assert "t0ken" not in str([ca.api("POST", "policies", settings), ca.api("GET", "events")])
        device = Device(ca, "/scep/mdm")
        statuses = [device.send(device.csr(it)).status for it in ["yes", "yes", "no", "elsewhere"]]
        assert statuses == ["0", "0", "2", "2"]
        assert [question["challenge"] for question in asked] == ["yes", "no", "elsewhere"]
        assert asked[0]["authorization"] == "Bearer t0ken"
        assert asked[0]["subject"] == "CN=a.example.com"

        ca.api("PUT", "policies/mdm", {**settings, "scep": {"webhook_url": url + "/moved"}})
        device.send(device.csr("no"))
        assert asked[-1]["authorization"] is None


def test_the_apple_profile_enrols(ca, new_page):
    page = log_in(new_page(ca))
    follow(page, "Challenge passwords")
    download(page, lambda: follow(page, "Apple profile"), "profile")
    with open("profile", "rb") as file:
        root, scep = (it["PayloadContent"] for it in plistlib.load(file)["PayloadContent"])
    assert x509.load_der_x509_certificate(root) == x509.load_pem_x509_certificate(
        ca.root.read_bytes()
    )
    device = Device(ca, urlsplit(scep["URL"]).path)
    assert scep["Subject"] == [[["CN", "admin"]]]
    assert device.send(device.csr(scep["Challenge"], "CN=admin"), ber=True).status == "0"
