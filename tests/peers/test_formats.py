"""What independent programs make of our certificates, CRLs, OCSP responses and OpenAPI."""

from pathlib import Path

import openapi_spec_validator
import pytest
from asn1crypto import pem
from asn1crypto.x509 import Certificate
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import mldsa
from cryptography.hazmat.primitives.serialization import Encoding
from harness import Chancery, make_csr, run


def lint(command, path):
    assert run(f"{command} -s WARNING {path}", env={"PYTHONWARNINGS": "ignore"}).strip() == ""


def test_pkilint_finds_nothing(tmp_path):
    # pkilint refuses `localhost` as a name, so this server has a dotted one.
    with Chancery(tmp_path / "server", PUBLIC_HOST="ca.example.com") as ca:
        subject = "/C=DE/O=Example/CN=a.example.com/emailAddress=a@example.com"
        for policy in ca.api("GET", "policies")["items"]:
            for key in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384"]:
                ca.issue("leaf", policy["name"], subject=subject, key=key)
                lint("lint_pkix_cert lint", "leaf.pem")
        ca.issue("good", key="ed25519")
        lint("lint_pkix_cert lint", "good.pem")
        ca.revoke(ca.issue("revoked"))
        ca.issue("from-rsa", "scep")

        for name in ["root", "ec", "rsa"]:
            ca.fetch(f"{name}.pem", f"{name}.crl")
            lint("lint_pkix_cert lint", f"{name}.pem")
            lint("lint_crl lint -t CRL -p PKIX", f"{name}.crl")
        for question in [
            "-issuer ec.pem -cert good.pem -cert revoked.pem -serial 7",
            "-issuer rsa.pem -sha256 -cert from-rsa.pem -no_nonce",
            "-issuer root.pem -cert ec.pem",
        ]:
            run(f"openssl ocsp {question} -url {ca.http}/ocsp -CAfile root.pem -respout answer.der")
            lint("lint_ocsp_response lint", "answer.der")


@pytest.mark.parametrize("level", ["44", "65", "87"])
def test_an_ml_dsa_csr_from_python(ca, level):
    key = getattr(mldsa, f"MLDSA{level}PrivateKey").generate()
    subject = x509.Name.from_rfc4514_string("CN=a.example.com")
    csr = x509.CertificateSigningRequestBuilder().subject_name(subject).sign(key, None)
    issued = ca.api("POST", "certificates", {"csr": csr.public_bytes(Encoding.PEM).decode()})
    leaf = x509.load_pem_x509_certificate(issued["pem"].encode())
    leaf.verify_directly_issued_by(x509.load_pem_x509_certificate(issued["chain_pem"].encode()))
    assert leaf.public_key().public_bytes_raw() == key.public_key().public_bytes_raw()


def test_csrs_from_certtool_and_with_pss(ca):
    Path("template").write_text('cn = "a.example.com"\ndns_name = "b.example.com"\n')
    run("certtool --generate-privkey --key-type ecdsa --outfile a.key")
    run("certtool --generate-request --load-privkey a.key --template template --outfile a.csr")
    issued = ca.api("POST", "certificates", {"csr": Path("a.csr").read_text()})
    assert issued["names"] == ["DNS:b.example.com"]
    assert ca.issue("b", key="rsa:2048", more="-sigopt rsa_padding_mode:pss")["key"] == "rsa-2048"


def test_a_template_means_what_it_means_to_openssl(ca):
    template = Path(__file__).with_name("every_extension.cnf")
    ca.api("POST", "templates", {"name": "every", "text": template.read_text()})
    ca.api("POST", "policies", {"name": "every", "authority": "ec", "template": "every"})
    ca.issue("ours", "every", key="rsa:2048")
    with_template = f"-extfile {template} -extensions v3_ext"
    run(f"openssl x509 -req -in ours.csr -key ours.key {with_template} -out theirs.pem")

    def extensions(path):

        found = Certificate.load(pem.unarmor(Path(path).read_bytes())[2])["tbs_certificate"][
            "extensions"
        ]
        described = {
            it["extn_id"].dotted: (it["critical"].native, it["extn_value"].contents) for it in found
        }
        return {oid: value for oid, value in described.items() if oid != "2.5.29.35"}

    assert len(extensions("theirs.pem")) == 18
    assert extensions("ours.pem") == extensions("theirs.pem")


def test_the_openapi_document_is_valid(ca):
    document = ca.api("GET", "/api/openapi.json")
    openapi_spec_validator.validate(document)
    assert "201" in document["paths"]["/api/v1/certificates"]["post"]["responses"]


def test_curl_posts_a_csr_file(ca):
    make_csr("a")
    call = f"curl -sS --fail-with-body --cacert {ca.root} -H 'X-API-Key: {ca.token}'"
    answer = run(f"{call} --data-binary @a.csr '{ca.https}/api/v1/certificates?policy=tls-server'")
    assert '"policy":"tls-server"' in answer
