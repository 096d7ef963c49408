"""A SCEP client that can write a message in each of the ways that devices do.

It shares no code with the server: asn1crypto reads the replies, and pyca does the cryptography.
"""

import datetime
import hashlib
import os
from types import SimpleNamespace

import requests
from asn1crypto import cms, core, parser
from cryptography import x509
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.padding import PKCS7
from cryptography.hazmat.primitives.serialization import Encoding

SCEP = "2.16.840.1.113733.1.9."
DATA, SIGNED, ENVELOPED = (f"1.2.840.113549.1.7.{number}" for number in (1, 2, 3))
RSA, OAEP, MGF1 = (f"1.2.840.113549.1.1.{number}" for number in (1, 7, 8))
DIGESTS = {
    "md5": "1.2.840.113549.2.5",
    "sha1": "1.3.14.3.2.26",
    "sha256": "2.16.840.1.101.3.4.2.1",
    "sha384": "2.16.840.1.101.3.4.2.2",
    "sha512": "2.16.840.1.101.3.4.2.3",
}
# OID, key length, block length.
CIPHERS = {
    "des": ("1.3.14.3.2.7", 8, 8),
    "tripledes_3key": ("1.2.840.113549.3.7", 24, 8),
    "aes128_cbc": ("2.16.840.1.101.3.4.1.2", 16, 16),
    "aes192_cbc": ("2.16.840.1.101.3.4.1.22", 24, 16),
    "aes256_cbc": ("2.16.840.1.101.3.4.1.42", 32, 16),
}


def tlv(tag, *parts):
    return parser.emit(tag >> 6, tag >> 5 & 1, tag & 0x1F, b"".join(parts))


def indefinite(tag, *parts):
    return bytes([tag, 0x80]) + b"".join(parts) + b"\0\0"


def in_pieces(tag, content):
    pieces = (tlv(0x04, content[at : at + 100]) for at in range(0, len(content), 100))
    return indefinite(tag | 0x20, *pieces)


def oid(dotted):
    return core.ObjectIdentifier(dotted).dump()


def algorithm(dotted, parameters=b"\x05\x00"):
    return tlv(0x30, oid(dotted), parameters)


def hash_named(name):
    return getattr(hashes, name.upper())()


def cbc(name, key, iv):
    inner = algorithms.AES(key) if name.startswith("aes") else TripleDES((key * 3)[:24])
    return Cipher(inner, modes.CBC(iv))


def issuer_and_serial(certificate, serial=None):
    number = core.Integer(serial or certificate.serial_number).dump()
    return tlv(0x30, certificate.issuer.public_bytes(), number)


def certificates_in(der):
    listed = cms.ContentInfo.load(der)["content"]["certificates"]
    return [x509.load_der_x509_certificate(item.dump()) for item in listed]


class Device:
    def __init__(self, ca, path="/scep"):
        self.url = ca.http + path
        answer = requests.get(self.url, params={"operation": "GetCACert"}, timeout=30)
        self.agent = certificates_in(answer.content)[0]
        self.key = rsa.generate_private_key(65537, 2048)
        # As on Windows: a name of its own, and a critical authority key identifier.
        name = x509.Name.from_rfc4514_string("CN=SCEP Protocol Certificate")
        past = datetime.datetime(2001, 1, 1)
        self.certificate = (
            x509.CertificateBuilder(name, name, self.key.public_key(), 1, past, past)
            .add_extension(x509.AuthorityKeyIdentifier(b"a", None, None), critical=True)
            .sign(self.key, hashes.SHA256())
        )

    def csr(self, challenge, subject="CN=a.example.com", string_tag=0x13, digest="sha256"):
        name = x509.Name.from_rfc4514_string(subject).public_bytes()
        key = cms.Certificate.load(self.certificate.public_bytes(Encoding.DER)).public_key.dump()
        value = challenge.encode("utf-16-be" if string_tag == 0x1E else "ascii")
        password = tlv(0x30, oid("1.2.840.113549.1.9.7"), tlv(0x31, tlv(string_tag, value)))
        info = tlv(0x30, b"\x02\x01\x00", name, key, tlv(0xA0, password))
        kind = {"md5": 4, "sha1": 5, "sha256": 11}[digest]
        signature = self.key.sign(info, padding.PKCS1v15(), hash_named(digest))
        return tlv(0x30, info, algorithm(f"1.2.840.113549.1.1.{kind}"), tlv(0x03, b"\0", signature))

    def envelope(self, content, cipher="aes128_cbc", oaep=None, ber=False, spoil=None):
        cipher_oid, key_length, block = CIPHERS[cipher]
        key, iv = os.urandom(key_length), os.urandom(block)
        padder, encryptor = PKCS7(block * 8).padder(), cbc(cipher, key, iv).encryptor()
        encrypted = encryptor.update(padder.update(content) + padder.finalize())
        scheme, transport = padding.PKCS1v15(), algorithm(RSA)
        if oaep:
            digest = algorithm(DIGESTS[oaep])
            stated = [tlv(0xA0, digest), tlv(0xA1, algorithm(MGF1, digest))]
            transport = algorithm(OAEP, tlv(0x30, *([] if oaep == "sha1" else stated)))
            scheme = padding.OAEP(padding.MGF1(hash_named(oaep)), hash_named(oaep), None)
        wrapped = self.agent.public_key().encrypt(key[1:] if spoil == "length" else key, scheme)
        if spoil == "key":
            wrapped = b"\0" + os.urandom(len(wrapped) - 1)
        if spoil == "content":
            encrypted = encrypted[:-block] + os.urandom(block)
        nest = indefinite if ber else tlv
        version = b"\x02\x01\x00"
        recipient = tlv(0x30, version, issuer_and_serial(self.agent), transport, tlv(0x04, wrapped))
        body = in_pieces(0x80, encrypted) if ber else tlv(0x80, encrypted)
        info = nest(0x30, oid(DATA), algorithm(cipher_oid, tlv(0x04, iv)), body)
        data = nest(0x30, version, tlv(0x31, recipient), info)
        return nest(0x30, oid(ENVELOPED), nest(0xA0, data))

    def message(self, content, kind=19, digest="sha256", nonce=b"n" * 16, **how):
        """The signed attributes are out of order, and their time is far off."""
        envelope = self.envelope(content, **how)
        self.nonce, self.transaction = nonce, hashlib.sha256(content).hexdigest()
        values = {
            SCEP + "7": tlv(0x13, self.transaction.encode()),
            SCEP + "5": tlv(0x04, nonce),
            SCEP + "2": tlv(0x13, str(kind).encode()),
            "1.2.840.113549.1.9.4": tlv(0x04, hashlib.new(digest, envelope).digest()),
            "1.2.840.113549.1.9.5": tlv(0x17, b"700101000000Z"),
            "1.2.840.113549.1.9.3": oid(DATA),
        }
        attributes = [tlv(0x30, oid(name), tlv(0x31, value)) for name, value in values.items()]
        signature = self.key.sign(tlv(0x31, *attributes), padding.PKCS1v15(), hash_named(digest))
        version, hashed = b"\x02\x01\x01", algorithm(DIGESTS[digest])
        who = version + issuer_and_serial(self.certificate) + hashed
        signer = tlv(0x30, who, tlv(0xA0, *attributes), algorithm(RSA), tlv(0x04, signature))
        nest = indefinite if how.get("ber") else tlv
        body = in_pieces(0x04, envelope) if how.get("ber") else tlv(0x04, envelope)
        attached = nest(0xA0, self.certificate.public_bytes(Encoding.DER))
        content = nest(0x30, oid(DATA), nest(0xA0, body))
        data = nest(0x30, version, tlv(0x31, hashed), content, attached, tlv(0x31, signer))
        return nest(0x30, oid(SIGNED), nest(0xA0, data))

    def post(self, message):
        """With no Content-Type, as sscep and strongSwan do."""
        answer = requests.post(f"{self.url}?operation=PKIOperation", data=message, timeout=30)
        assert answer.status_code == 200, answer.text
        assert answer.headers["Content-Type"] == "application/x-pki-message"
        return self.read(answer.content)

    def send(self, content, **how):
        return self.post(self.message(content, **how))

    def read(self, der):
        signed = cms.ContentInfo.load(der)["content"]
        [signer] = signed["signer_infos"]
        digest = signer["digest_algorithm"]["algorithm"].native
        covered = b"\x31" + signer["signed_attrs"].dump()[1:]
        check = (signer["signature"].native, covered, padding.PKCS1v15(), hash_named(digest))
        self.agent.public_key().verify(*check)
        assert signer["signature_algorithm"]["algorithm"].dotted == RSA
        assert certificates_in(der) == [self.agent]

        values = {it["type"].dotted: it["values"][0].native for it in signer["signed_attrs"]}
        content = signed["encap_content_info"]["content"].native
        assert values["1.2.840.113549.1.9.4"] == hashlib.new(digest, content or b"").digest()
        assert [values[SCEP + number] for number in "267"] == ["3", self.nonce, self.transaction]
        reply = SimpleNamespace(
            status=values[SCEP + "3"],
            failure=values.get(SCEP + "4"),
            nonce=values[SCEP + "5"],
            digest=digest,
            size=len(der),
        )
        if content:
            enveloped = cms.ContentInfo.load(content)["content"]
            wrapped = enveloped["recipient_infos"][0].chosen["encrypted_key"].native
            info = enveloped["encrypted_content_info"].native
            reply.cipher, iv = info["content_encryption_algorithm"].values()
            decryptor = cbc(reply.cipher, self.key.decrypt(wrapped, padding.PKCS1v15()), iv)
            padded = decryptor.decryptor().update(info["encrypted_content"])
            reply.content = padded[: -padded[-1]]
            reply.certificates = certificates_in(reply.content)
        return reply
