"""A broker admits a device that enrolled with curl, until its certificate is revoked."""

import getpass
from pathlib import Path

from harness import background, free_port, make_csr, run, wait_until


def test_mosquitto_admits_then_refuses(ca):
    make_csr("device", "/CN=sensor.example.com")
    curl = f"curl -sS --fail-with-body --cacert {ca.root} -u {ca.account('sensors')}"
    run(f"{curl} --data-binary @device.csr -o reply.b64 {ca.https}/.well-known/est/simpleenroll")
    run("openssl base64 -d -in reply.b64 -out reply.p7")
    run("openssl pkcs7 -inform DER -in reply.p7 -print_certs -out device.pem")
    ca.issue("broker", "tls-server", subject="/CN=localhost")
    ca.issue("other", "tls-client")

    port, files = free_port(), ca.folder / "data/ca"
    Path("broker.conf").write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n"
        f"cafile {files}/ec-chain.pem\ncrlfile {files}/crl.pem\n"
        "certfile broker.pem\nkeyfile broker.key\n"
        "require_certificate true\nuse_identity_as_username true\n"
    )

    def publish(name, ok):
        identity = f"--cafile {ca.root} --cert {name}.pem --key {name}.key"
        run(f"mosquitto_pub -h localhost -p {port} {identity} -q 1 -t test -m hello", ok=ok)

    with background("mosquitto -c broker.conf", port):
        publish("device", ok=True)

    [device] = ca.api("GET", "certificates?q=sensor")["items"]
    ca.revoke(device)
    listed = f"openssl crl -in {files}/crl.pem -noout -text"
    wait_until(lambda: device["serial"].upper() in run(listed), seconds=2)
    # mosquitto reads its CRL when it starts.
    with background("mosquitto -c broker.conf", port):
        publish("device", ok=False)
        publish("other", ok=True)
    assert "certificate verify failed" in Path("mosquitto.log").read_text()
