"""Packaged EST and SCEP clients each enrol, and renew."""

import shlex
import subprocess
import tempfile
from pathlib import Path

import pytest
from browsing import follow, log_in, press
from harness import Chancery, background, make_csr, run, wait_until
from playwright.sync_api import expect


def save(command, path):
    """Runs a command whose standard output is a file's content."""
    done = subprocess.run(shlex.split(command), capture_output=True, timeout=90)
    assert done.returncode == 0, done.stderr.decode()
    Path(path).write_bytes(done.stdout)


def assert_renewed(ca, path, channel):
    new, old = ca.api("GET", f"certificates?channel={channel}")["items"]
    assert new["renews"] == old["id"] and new["subject"] == old["subject"]
    assert new["serial"].upper() in run(f"openssl x509 -in {path} -noout -serial")


@pytest.mark.parametrize("tls", ["--tlsv1.3", "--tls-max 1.2"])
def test_curl_over_est(ca, tls):
    def enrol(operation, name, credential):
        make_csr(name, more="-addext subjectAltName=DNS:a.example.com,IP:10.0.0.1")
        url = f"{ca.trusted}/.well-known/est/{operation}"
        curl = f"curl -sS --fail-with-body {tls} --cacert {ca.root} {credential}"
        save(f"{curl} --data-binary @{name}.csr {url}", "reply.b64")
        run("openssl base64 -d -in reply.b64 -out reply.p7")
        run(f"openssl pkcs7 -inform DER -in reply.p7 -print_certs -out {name}.pem")

    # With --anyauth, curl first asks with no credentials, as libest does.
    enrol("simpleenroll", "old", f"--anyauth -u {ca.account('fleet')}")
    enrol("simplereenroll", "new", "--cert old.pem --key old.key")
    assert_renewed(ca, "new.pem", "est")


def test_strongswan_over_est(ca):
    run(f"pki --estca --url {ca.trusted} --cacert {ca.root} --caout ca.pem --outform pem")
    est = f"pki --est --url {ca.trusted} --cacert ca.pem --cacert ca-1.pem --outform pem"
    make_csr("old")
    save(f"{est} --in old.csr --userpass {ca.account('fleet')}", "old.pem")
    make_csr("new")
    save(f"{est} --in new.csr --cert old.pem --key old.key", "new.pem")
    assert_renewed(ca, "new.pem", "est")


def strongswan_scep(url):
    run(f"pki --scepca --url {url} --caout ca.pem --raout ra.pem --outform pem")
    for name in ["old", "new"]:
        run(f"openssl genrsa -out {name}.key 2048")
    trust = "--cacert-enc ra.pem --cacert-sig ra.pem --cacert ca.pem --cacert ca-1.pem"
    return f"pki --scep --url {url} --dn CN=a.example.com {trust} --outform pem"


@pytest.mark.parametrize("label", ["scep", "device"])
def test_strongswan_over_scep(ca, label):
    scep = strongswan_scep(f"{ca.http}/scep/{label}")
    save(f"{scep} --in old.key --password {ca.challenge(policy=label)}", "old.pem")
    save(f"{scep} --in new.key --cert old.pem --key old.key", "new.pem")
    assert_renewed(ca, "new.pem", "scep")


def test_strongswan_polls_until_an_admin_approves_in_the_console(tmp_path, new_page):
    with Chancery(tmp_path / "server", SCEP_CHALLENGE_PASSWORD_ENABLED="false") as ca:
        scep = strongswan_scep(f"{ca.http}/scep")
        with background(f"{scep} --in old.key --interval 1 --maxpolltime 60") as client:
            wait_until(lambda: "pending" in Path("pki.log").read_text())
            page = log_in(new_page(ca))
            follow(page, "Requests")
            follow(page, "a.example.com")
            expect(page.get_by_text("DNS:a.example.com", exact=True)).to_be_visible()
            press(page, "Approve")
            assert client.wait(timeout=30) == 0
        assert ca.api("GET", "certificates")["items"][0]["pem"] in Path("pki.log").read_text()


def test_scepclient(tmp_path):
    with Chancery(tmp_path / "server", SCEP_ALLOW_LEGACY_ALGORITHMS="true") as ca:
        files = "-private-key a.key -certificate a.pem"
        command = f"scepclient -server-url {ca.http}/scep {files} -cn a.example.com -challenge"
        assert "badRequest" in run(f"{command} WRONG", ok=False)
        Path("csr.pem").unlink()
        for challenge in [ca.challenge()] * 2:
            run(f"{command} {challenge}")
        assert_renewed(ca, "a.pem", "scep")


def test_certmonger(ca, tmp_path):
    # A socket's path must be short.
    with tempfile.TemporaryDirectory() as short:
        folders = ["REQUESTS_DIR", "CAS_DIR", "TMPDIR", "LOCAL_CA_DIR"]
        env = {f"CERTMONGER_{name}": tempfile.mkdtemp(dir=short) for name in folders}
        env["CERTMONGER_PVT_ADDRESS"] = f"unix:path={short}/socket"
        with background(f"certmonger -n -d 2 -L -P {short}/socket", env=env):
            wait_until(Path(f"{short}/socket").exists)
            run(f"getcert add-scep-ca -c chancery -u {ca.http}/scep", env=env)
            wait_until(lambda: "thumbprint" in run("getcert list-cas -c chancery", env=env))
            files = f"-k {tmp_path}/a.key -f {tmp_path}/a.pem"
            request = f"request -I a -c chancery {files} -N CN=a.example.com -L {ca.challenge()}"
            run(f"getcert {request} --wait --wait-timeout 40", env=env)
            run("getcert resubmit -i a --wait --wait-timeout 40", env=env)
    assert_renewed(ca, "a.pem", "scep")
