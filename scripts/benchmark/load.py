"""Makes load with wrk, and checks what came of it."""

import json
import secrets
import shlex
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

SCRIPT = Path(__file__).resolve().with_name("load.lua")
# No signed answer is shorter, and every OCSP error with its headers is.
SHORTEST_ANSWER = 400


@dataclass
class Result:
    rate: float
    p99: float
    requests: int

    def __str__(self) -> str:
        return f"{self.rate:,.0f}/s, p99 {self.p99:.0f} ms"


@dataclass
class Load:
    rounds: int
    seconds: int

    def measure(self, url: str, bodies: list[bytes], *headers: str) -> Result:
        Path("bodies").write_text("".join(body.hex() + "\n" for body in bodies))
        options = " ".join(f"-H '{header}'" for header in headers)
        command = f"wrk -t1 -c32 -d{self.seconds}s --timeout 10s {options} -s {SCRIPT} {url} bodies"
        rounds = [json.loads(run(command).splitlines()[-1]) for _ in range(self.rounds)]
        for it in rounds:
            assert not it["failed"] and it["bytes"] > SHORTEST_ANSWER * it["requests"], (url, it)
        return Result(
            statistics.median(it["requests"] / it["seconds"] for it in rounds),
            statistics.median(it["p99"] for it in rounds),
            sum(it["requests"] for it in rounds),
        )

    def ocsp(self, url: str, issuer: str, serials: list[str], nonce: bool) -> Result:
        """Each request is OpenSSL's own, with another serial. OpenSSL also checks an answer."""
        serials = [it for it in serials if len(it) == len(serials[0]) and "00" < it[:2] < "80"]
        ask = f"openssl ocsp -issuer {issuer} -serial 0x{serials[0]}"
        run(f"{ask} -reqout request.der {'' if nonce else '-no_nonce'}")
        first = Path("request.der").read_bytes()
        bodies = [first.replace(bytes.fromhex(serials[0]), bytes.fromhex(it)) for it in serials]
        if nonce:
            bodies = [body[:-16] + secrets.token_bytes(16) for body in bodies]
        result = self.measure(url, bodies, "Content-Type: application/ocsp-request")
        assert ": good" in run(f"{ask} -url {url} -VAfile {issuer}")
        return result


def run(command: str) -> str:
    done = subprocess.run(shlex.split(command), capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


def make_csrs(count: int) -> list[str]:
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout leaf.key"
    return [run(f"openssl req -new {key} -subj /CN=host-{it}.example.com") for it in range(count)]
