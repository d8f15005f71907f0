"""Certificates and keys as OpenSSL makes them, and its client against the server."""

import os
import re
import shutil
import subprocess

import pytest
from conftest import PATIENCE, eventually, run, running

CURVE = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"

MAKE = f"""
openssl req -x509 {CURVE} -keyout root.key -out root.pem -subj /CN=root
openssl req -x509 {CURVE} -keyout middle.key -out middle.pem -subj /CN=middle -CA root.pem -CAkey root.key
openssl genrsa -out leaf.key 2048
sign leaf.key
"""

# Certifies a key, and leaves its chain in chain.pem.
SIGN = """
sign() {
    openssl req -x509 -key $1 -out leaf.pem -subj /CN=localhost -CA middle.pem -CAkey middle.key \\
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE
    cat leaf.pem middle.pem > chain.pem
}
"""

BUNDLE = "openssl pkcs12 -export -in chain.pem -inkey leaf.key -passout pass:word"
SEVEN = "openssl crl2pkcs7 -nocrl -certfile middle.pem -certfile leaf.pem"
SEALED = "-in leaf.key -passout pass:word -out key"

# Each writes `cert` or `key`, or both. Left alone, they are chain.pem and leaf.key.
ACCEPTED = {
    "PKCS#1": "openssl rsa -in leaf.key -traditional -out key",
    "a key in DER": "openssl rsa -in leaf.key -traditional -outform DER -out key",
    "PKCS#7": f"{SEVEN} -out cert",
    "PKCS#7 in DER": f"{SEVEN} -outform DER -out cert",
    "bag attributes": f"{BUNDLE} | openssl pkcs12 -nodes -passin pass:word -out cert; cp cert key",
    "text before each": "for each in middle leaf; do openssl x509 -text -in $each.pem; done > cert",
    "EC parameters": "openssl ecparam -genkey -name secp384r1 -out key; sign key",
    "P-521": "openssl ecparam -genkey -noout -name secp521r1 -out key; sign key",
    "Ed25519": "openssl genpkey -algorithm ed25519 -out key; sign key",
    "DH parameters behind": "openssl dhparam -dsaparam 1024 | cat chain.pem - > cert",
}

# With what the file is called, and the file that the suggested command makes.
CONVERTED = {
    "PKCS#12": (f"{BUNDLE} -out cert; cp cert key", "a PKCS#12 bundle", "cp both.pem cert; cp both.pem key"),
    "old PKCS#12": (f"{BUNDLE} -legacy -out key", "a PKCS#12 bundle", "cp both.pem key"),
    "encrypted PKCS#8": (f"openssl pkcs8 -topk8 {SEALED}", "under a password", "cp plain-key.pem key"),
    "the same in DER": (
        f"openssl pkcs8 -topk8 -outform DER {SEALED}",
        "under a password",
        "cp plain-key.pem key",
    ),
    "encrypted PKCS#1": (
        f"openssl rsa -traditional -aes128 {SEALED}",
        "under a password",
        "cp plain-key.pem key",
    ),
    "trust rules": (
        "(cat leaf.pem; openssl x509 -in middle.pem -addtrust serverAuth) > cert",
        "trust rules",
        "cp plain-chain.pem cert",
    ),
}

REFUSED = {
    "a request": ("openssl req -new -key leaf.key -subj /CN=a -outform DER -out cert", "signing request"),
    "a public key": ("openssl rsa -in leaf.key -RSAPublicKey_out -out key", "a public key"),
    "parameters alone": ("openssl ecparam -name prime256v1 -out key", "only the parameters"),
    "a short key": ("openssl genrsa -out key 1024; sign key", "an RSA key of 1024 bits"),
    "RSA-PSS": ("openssl genpkey -algorithm RSA-PSS -out key; sign key", "RSA-PSS"),
    "another curve": ("openssl ecparam -genkey -name brainpoolP256r1 -out key; sign key", "another curve"),
    "a curve spelt out": (
        "openssl ecparam -genkey -name prime256v1 -param_enc explicit -out key; sign key",
        "spelt out",
    ),
    "a compressed point": ("openssl ec -in root.key -conv_form compressed -out key; sign key", "compressed"),
    "Ed448": ("openssl genpkey -algorithm ed448 -out key; sign key", "an Ed448 key"),
    "DSA": ("openssl dsaparam -genkey -noout -out key 1024", "a DSA key"),
    "an archive": ("tar -czf cert chain.pem", "unpack it"),
}

SETTINGS = 'tls = { listen = "127.0.0.1:8443", cert = "cert", key = "key" }'


def shell(folder, script):
    run("sh", "-ec", SIGN + script, cwd=folder)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    shell(folder, MAKE)
    (folder / "rouse.toml").write_text(SETTINGS)
    return folder


@pytest.fixture
def make(originals, tmp_path):
    def make(script):
        shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
        shell(tmp_path, f"{script}\n[ -f cert ] || cp chain.pem cert\n[ -f key ] || cp leaf.key key")
        return tmp_path

    return make


def handshake(*flags):
    return run("openssl", "s_client", "-connect", "127.0.0.1:8443", *flags, input="")


def expect_served(folder):
    with running(folder, "log", "rouse", "serve", "--config", "rouse.toml") as log:
        eventually("it has started or failed", lambda: "listening on" in log() or "rouse: " in log())
        assert "listening on" in log(), log()
        said = handshake(
            "-CAfile", folder / "root.pem", "-verify_return_error", "-verify_hostname", "localhost"
        )
    assert re.findall(r"^ \d s:CN ?= ?(\w+)", said, re.MULTILINE) == ["localhost", "middle"]


def refusal(folder):
    command = [os.environ["ROUSE"], "config", "--check", "rouse.toml"]
    done = subprocess.run(command, cwd=folder, env={}, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done
    return done.stderr


@pytest.mark.parametrize("form", ACCEPTED)
def test_a_form_that_is_plain_is_served(make, form):
    expect_served(make(ACCEPTED[form]))


@pytest.mark.parametrize("form", CONVERTED)
def test_the_command_that_is_suggested_converts_the_file(make, form):
    script, name, install = CONVERTED[form]
    folder = make(script)
    said = refusal(folder)
    assert name in said
    [command] = re.findall("`(.*)`", said)
    shell(folder, f"{command.replace(' -out ', ' -passin pass:word -out ')}; {install}")
    expect_served(folder)


@pytest.mark.parametrize("form", REFUSED)
def test_a_form_that_cannot_be_served_is_named(make, form):
    script, name = REFUSED[form]
    assert name in refusal(make(script))


@pytest.mark.parametrize("version", ["-tls1_3", "-tls1_2"])
def test_a_client_gets_its_first_group_with_one_hello(server, version):
    for groups, chosen in [
        ("X25519:P-256:P-384", "X25519"),
        # Java 17's
        ("X25519:P-256:P-384:P-521:X448:ffdhe2048", "X25519"),
        ("P-256:P-384", "prime256v1"),
        ("P-384", "secp384r1"),
    ]:
        said = handshake("-groups", groups, "-msg", version)
        assert said.count("ClientHello") == 1
        assert chosen in re.search("Temp Key: .*", said)[0]
