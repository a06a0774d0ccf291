"""Against real Mosquitto, started on loopback."""

import ipaddress
import json
import socket
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from aoii.core.states import SILENT
from aoii.errors import UserError
from aoii.outputs.mqtt import Publisher

HOST = "127.0.0.1"
CONFIG = "homeassistant/device/aoii_barn_1/config"
NAME = "a/#+{{ b }}"


@contextmanager
def running(played, publisher):
    played.show_on(publisher)
    try:
        yield publisher
    finally:
        publisher.close()


@pytest.fixture
def barn(stage):
    def make(port, **mqtt):
        played = stage({NAME: {}}, mqtt={"host": HOST, "port": port, "site": "barn"} | mqtt)
        return played, running(played, Publisher(played.testbed.broker))

    return make


def test_home_assistant_finds_each_node_and_again_when_it_restarts(broker, barn):
    broker.start()
    played, publisher = barn(broker.port)
    _, early = broker.listen()
    with publisher:
        assert early("aoii/barn/status") == "online"
        client, take = broker.listen()  # too late for all but what is retained
        config = json.loads(take(CONFIG))
        client.publish("homeassistant/status", "online")
        assert json.loads(take(CONFIG)) == config

        played.play(1)
        reading = json.loads(take(config["state_topic"]))
    assert config["device"]["name"] == NAME
    assert config["origin"]["name"] == "aoii"
    assert "expire_after" not in json.dumps(config)
    components = config["components"]
    assert len({each["unique_id"] for each in components.values()}) == len(components) == 3
    for key, each in components.items():
        assert each["platform"] == "sensor"
        assert each["value_template"] == f"{{{{ value_json.{key} }}}}"
        assert reading[key] is not None
    assert components["state"]["options"] == ["shut", "ajar", "open"]
    assert not components["state"].keys() & {"unit_of_measurement", "state_class"}


def test_availability_follows_the_node_and_the_monitor(broker, barn):
    broker.start()
    played, publisher = barn(broker.port)
    _, take = broker.listen()
    with publisher:
        assert take("aoii/barn/1/availability") == "offline"
        played.play(1)
        assert take("aoii/barn/1/availability") == "online"
        played.sessions[NAME].trouble = SILENT
        played.publish([])
        assert take("aoii/barn/1/availability") == "offline"
    assert [take("aoii/barn/status"), take("aoii/barn/status")] == ["online", "offline"]


def test_a_broken_connection_leaves_the_will(broker, barn):
    broker.start()
    _, publisher = barn(broker.port)
    _, take = broker.listen()
    with publisher as publisher:
        assert take("aoii/barn/status") == "online"
        publisher._client.socket().shutdown(socket.SHUT_RDWR)
        assert [take("aoii/barn/status"), take("aoii/barn/status")] == ["offline", "online"]


def test_a_broker_that_comes_late_gets_the_present_picture(broker, barn, caplog, eventually):
    played, publisher = barn(broker.port)
    with publisher:
        played.play(200)
        eventually(lambda: "cannot be reached" in caplog.text)
        broker.start()
        _, take = broker.listen()
        assert (
            json.loads(take("aoii/barn/1/state"))["slot"]
            == played.sessions[NAME].estimate.last_reading.slot
        )


def test_a_broker_that_takes_nothing_holds_up_no_poll(barn, eventually):
    with socket.create_server((HOST, 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        played, publisher = barn(server.getsockname()[1])
        with publisher as publisher, server.accept()[0] as stuck:
            eventually(publisher._client.socket)
            publisher._client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1)
            stuck.sendall(bytes([0x20, 2, 0, 0]))  # CONNACK
            eventually(publisher._client.is_connected)
            reading = played.play(1).events[0]
            for slot in range(5000):
                publisher.show(replace(reading, slot=slot))
            assert publisher._client.want_write(), "the socket should have been full long ago"


def test_a_password_over_tls(broker, barn, tmp_path, caplog, eventually):
    certificate, key = self_signed(tmp_path)
    (users := tmp_path / "users").write_text("aoii:open sesame\n")
    users.chmod(0o600)
    subprocess.run(["mosquitto_passwd", "-U", users], check=True)
    broker.start(f"password_file {users}", f"certfile {certificate}", f"keyfile {key}")
    _, take = broker.listen()

    def connect(password, **settings):
        (path := tmp_path / "password").write_text(f"{password}\n")
        return barn(broker.port, user="aoii", password_file=str(path), **settings)[1]

    with connect("open sesame", tls=True):
        eventually(lambda: "certificate verify failed" in caplog.text)
    with connect("guess", ca_file=str(certificate)):
        eventually(lambda: "refuses the connection" in caplog.text)
    with connect("open sesame", ca_file=str(certificate)):
        assert take("aoii/barn/status") == "online"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"site": "a/b"}, "mqtt.site goes into topics"),
        ({"host": "mqtt://localhost"}, "mqtt.host must be a bare name"),
        ({"password": "x"}, "Did you mean 'password_file'"),
        ({"password_file": "x"}, "mqtt.user is missing"),
        ({"ca_file": __file__}, "Cannot load the certificates"),
        ({"ca_file": "x", "tls": False}, "would go unused"),
    ],
)
def test_a_mistake_in_the_settings_is_named(barn, settings, complaint):
    with pytest.raises(UserError, match=complaint):
        barn(1883, **settings)


def self_signed(folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    now, day = datetime.now(UTC), timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(HOST))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "cert.pem", folder / "key.pem"
