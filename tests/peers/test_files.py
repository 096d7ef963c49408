"""What we export is read by other programs, and what they write is read by `inspect`."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import requests
from harness import BINARY, PROJECT, make_csr, run


def inspect(arguments, ok=True):
    return run(f"{BINARY} inspect {arguments}", ok)


def save(ca, path, name, body=None):
    answer = requests.request(
        "GET" if body is None else "POST",
        ca.https + path,
        json=body,
        headers={"X-API-Key": ca.token},
        verify=ca.root,
        timeout=60,
    )
    assert answer.ok, answer.text
    Path(name).write_bytes(answer.content)


@pytest.mark.parametrize("kind", ["rsa-2048", "ec-p256", "ec-p384", "ec-p521", "ed25519"])
def test_ssh_keygen_reads_our_public_keys(ca, kind):
    issued = ca.api("POST", "certificates/from-names", {"names": ["a.example"], "key": kind})
    save(ca, f"/downloads/{issued['id']}?format=ssh", "a.pub")
    Path("a.pem").write_text(issued["pem"])
    forms = json.loads(inspect("--json --convert a.pem"))["items"][0]["conversions"]
    forms = {form["form"]: form["text"] for form in forms}
    Path("a.ssh2").write_text(forms["SSH, RFC 4716"])
    assert run("ssh-keygen -i -f a.ssh2") == Path("a.pub").read_text()
    if kind != "ed25519":
        Path("a.spki").write_text(forms["Public key"])
        assert run("ssh-keygen -i -m PKCS8 -f a.spki") == Path("a.pub").read_text()


def test_openssl_certtool_and_unzip_read_our_downloads(ca):
    issued = ca.api("POST", "certificates/from-names", {"names": ["a.example"]})
    path = f"/api/v1/certificates/{issued['id']}"
    for legacy, cipher in [(False, "AES-256-CBC"), (True, "3-KeyTripleDES")]:
        save(ca, f"{path}/pkcs12", "a.pfx", {"password": "secret", "legacy": legacy})
        printed = run("openssl pkcs12 -in a.pfx -passin pass:secret -info -nodes")
        assert cipher in printed and printed.count("BEGIN CERTIFICATE") == 3
        assert "a.example" in run("certtool --p12-info --inder --infile a.pfx --password secret")
    save(ca, f"/api/v1/keys/{issued['key_id']}/export", "a.key", {"password": "secret"})
    assert "PUBLIC KEY" in run("openssl pkey -in a.key -passin pass:secret -pubout")
    save(ca, f"{path}/download?format=pkcs7", "a.p7b")
    assert run("openssl pkcs7 -inform DER -in a.p7b -print_certs").count("subject=") == 3
    save(ca, "/downloads/all_zip", "all.zip")
    assert run(f"unzip -p all.zip cert_{issued['id']}.pem") == issued["pem"]


def test_inspect_reads_what_openssl_writes(ca):
    issued = ca.issue("a", key="rsa:2048")
    make_csr("other")
    ca.fetch("ec.pem", "root.pem")
    for convert, name in [
        ("pkcs12 -export -inkey a.key -in a.pem -certfile ec.pem -passout pass:x", "new.pfx"),
        ("pkcs12 -export -legacy -inkey a.key -in a.pem -passout pass:x", "rc2.pfx"),
        ("pkcs8 -topk8 -in a.key -passout pass:x", "pbes2.key"),
        ("pkcs8 -topk8 -scrypt -in a.key -outform DER -passout pass:x", "scrypt.key"),
        ("rsa -traditional -aes128 -in a.key -passout pass:x", "old.key"),
    ]:
        run(f"openssl {convert} -out {name}")
        assert "matches the certificate (1)" in inspect(f"a.pem {name} --password x"), name
        assert "password is wrong" in inspect(f"{name} --password y", ok=False), name
    run("openssl ecparam -genkey -name secp384r1 -out ec.key")
    assert "private key ec-p384" in inspect("ec.key")
    run("openssl rsa -in a.key -RSAPublicKey_out -out bare.pub")
    assert "public key (1) matches the CSR (2)" in inspect("bare.pub a.csr")
    assert "matches no other key" in inspect("a.pem other.key")
    run("openssl crl2pkcs7 -nocrl -certfile a.pem -certfile ec.pem -outform DER -out chain.p7b")
    assert "(1) is signed by the certificate (2)" in inspect("chain.p7b")

    ca.revoke(issued)
    ca.fetch("ec.crl")
    printed = inspect("ec.crl ec.pem")
    assert issued["serial"] in printed and "CRL (1) is signed by the certificate (2)" in printed
    ask = f"-issuer ec.pem -cert a.pem -url {ca.http}/ocsp -CAfile root.pem"
    run(f"openssl ocsp {ask} -reqout ask.der -respout answer.der")
    assert f"serial {issued['serial']}" in inspect("ask.der")
    printed = inspect("answer.der ec.pem")
    assert "keyCompromise" in printed and "response (1) is signed by the certificate (2)" in printed


def test_inspect_finds_faults_and_needs_no_server():
    weak = "-newkey rsa:1024 -sha1 -nodes -subj '/CN=\x1b[31mred' -keyout k -out weak.pem"
    run(f"openssl req -x509 {weak}")
    printed = inspect("weak.pem")
    assert "1024" in printed and "hash that is broken" in printed and "\x1b" not in printed
    Path("notes.txt").write_text("Dear reader,")
    assert "not PEM, base64 or DER" in inspect("notes.txt", ok=False)
    assert not Path("data").exists()


def test_the_advisory_script_matches_versions():
    name, version = (PROJECT / "static/dependencies.txt").read_text().split()[:2]
    folder = Path("db/crates", name)
    folder.mkdir(parents=True)
    for number, patched in enumerate([f"> {version}", f">= {version}", f"^{version}", "^99.1"]):
        header = f'[advisory]\nid = "A-{number}"\n[versions]\npatched = ["{patched}"]'
        (folder / f"{number}.md").write_text(f"```toml\n{header}\n```\n\n# A title\n")
    run("git -C db init -q")
    run("git -C db -c user.name=t -c user.email=t@example.com commit -q --allow-empty -m t")
    script = [sys.executable, PROJECT / "scripts/audit-dependencies", "db"]
    done = subprocess.run(script, capture_output=True, text=True)
    found = [advisory["id"] for advisory in json.loads(done.stdout)["advisories"]]
    assert (done.returncode, found) == (1, ["A-0", "A-3"])
