"""Publishes the monitor's picture to an MQTT broker.

All network work is in paho's thread, so the broker can never delay a poll. Every message is
retained and only the newest for each topic is kept, to be sent again on each connection. An outage
thus takes no memory and ends with the present picture; the history is in the store. A broker that
stops reading is dropped for its missed keep-alive.
"""

import contextlib
import json
import logging
import ssl
import sys
import threading
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from aoii.config.broker import Broker
from aoii.config.spec import Testbed
from aoii.core.events import Contact, Event
from aoii.errors import UserError
from aoii.outputs import home_assistant
from aoii.outputs.log_lines import contact_fields
from aoii.service.service import Options, Output, Service
from aoii.service.status import Status

log = logging.getLogger(__name__)

_KEEPALIVE_S = 30
_FAREWELL_S = 1
_REHEARSAL_PATIENCE_S = 3


class Publisher(Output):
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._status_topic = home_assistant.status_topic(broker.site)
        self._latest: dict[str, str] = {}
        self._lock = threading.Lock()
        self._complaint: str | None = None
        self._has_tried = threading.Event()
        self._marks: dict[str, bool] = {}
        self._client = _make_client(broker)
        self._client.will_set(self._status_topic, "offline", qos=1, retain=True)
        self._client.on_connect = self._on_connect
        self._client.on_connect_fail = self._on_connect_fail
        self._client.on_message = self._on_message

    @classmethod
    def if_wanted(cls, testbed: Testbed, options: Options) -> "Publisher | None":
        return cls(testbed.broker) if testbed.broker else None

    def open(self, service: Service) -> None:
        broker, is_simulated = self._broker, service.status.testbed.is_simulated
        self._marks = {"simulated": True} if is_simulated else {}
        for each in service.status.nodes.values():
            if prefix := broker.discovery_prefix:
                discovery = home_assistant.discovery_message(broker.site, each.node)
                # Home Assistant makes entity ids of the name, and the real node's must stay free.
                discovery["device"]["name"] += " (simulated)" * is_simulated
                message = json.dumps(discovery)
                self._set(home_assistant.discovery_topic(prefix, broker.site, each.node), message)
            if each.last_reading:
                self.show(each.last_reading)
        self.update(service.status)
        self._set(self._status_topic, "online")
        self._client.connect_async(broker.host, broker.port, _KEEPALIVE_S)
        self._client.loop_start()
        if is_simulated:  # its first days could be over before the broker has answered
            self._has_tried.wait(_REHEARSAL_PATIENCE_S)

    def show(self, event: Event) -> None:
        if isinstance(event, Contact) and event.has_value:
            topic = home_assistant.state_topic(self._broker.site, event.node)
            self._set(topic, json.dumps(contact_fields(event) | self._marks))

    def update(self, status: Status) -> None:
        for each in status.nodes.values():
            topic = home_assistant.availability_topic(self._broker.site, each.node)
            self._set(topic, "online" if each.is_available else "offline")

    def close(self) -> None:
        # A clean goodbye cancels the will. The thread is not joined: it may be stuck connecting.
        farewell = self._client.publish(self._status_topic, "offline", qos=1, retain=True)
        with contextlib.suppress(RuntimeError):  # not connected
            farewell.wait_for_publish(_FAREWELL_S)
        self._client.disconnect()

    def _set(self, topic: str, payload: str) -> None:
        with self._lock:
            if self._latest.get(topic) != payload:
                self._latest[topic] = payload
                if self._client.is_connected():
                    self._client.publish(topic, payload, retain=True)

    def _send_all(self) -> None:
        with self._lock:
            for topic, payload in self._latest.items():
                self._client.publish(topic, payload, retain=True)

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            self._complain(f"refuses the connection: {reason}. Check `user` and `password_file`")
            return
        if self._complaint:
            log.warning("The MQTT broker is reachable again.")
        self._complaint = None
        if self._broker.discovery_prefix:
            client.subscribe(f"{self._broker.discovery_prefix}/status")
        self._send_all()
        self._has_tried.set()

    def _on_connect_fail(self, *_: Any) -> None:
        # paho calls this while it handles the error, but does not pass it on.
        self._complain(f"cannot be reached: {sys.exception()}")

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        if message.payload == b"online":
            self._send_all()

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            broker = self._broker
            log.warning(
                "The MQTT broker %s:%d %s. Still trying.", broker.host, broker.port, complaint
            )
        self._complaint = complaint
        self._has_tried.set()


def _make_client(broker: Broker) -> Client:
    client = Client(CallbackAPIVersion.VERSION2, client_id=f"aoii-{broker.site}")
    client.reconnect_delay_set(1, 30)
    if broker.user:
        password = broker.password_file and broker.password_file.read_bytes().rstrip(b"\r\n")
        client.username_pw_set(broker.user, password)  # type: ignore[arg-type]
    if broker.tls:
        try:
            context = ssl.create_default_context(cafile=broker.ca_file)
            if broker.certificate_file:
                context.load_cert_chain(broker.certificate_file, broker.key_file, password="")
        except OSError as error:
            raise UserError(
                f"Cannot load the certificates that [mqtt] names: {error.strerror}. "
                "They must be PEM files, and the key must have no passphrase."
            ) from error
        client.tls_set_context(context)
    return client
