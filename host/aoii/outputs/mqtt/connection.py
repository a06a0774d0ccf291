"""The connection to an MQTT broker, which keeps its retained messages and says what goes wrong.

All network work is in paho's thread, so the broker can never delay a poll. Only the newest message
for each topic is kept, to be sent again on each connection. An outage thus takes no memory and ends
with the present picture. A broker that stops reading is dropped for its missed keep-alive.
"""

import contextlib
import logging
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from aoii.config.broker import Broker
from aoii.errors import UserError
from aoii.outputs.mqtt.topics import OFFLINE, ONLINE

log = logging.getLogger(__name__)

# Two clients of one name evict each other every second, so neither's connection gets this old.
STEADY_S = 5.0
_DROPS_TO_SUSPECT_A_TWIN = 3
_KEEPALIVE_S = 30
_FAREWELL_S = 2


class Connection:
    """A client of one broker, for any thread to use. `status_topic` says whether it is up.

    `on_message` is called in paho's thread. On connecting it gets what the broker has retained
    before anything is published over that. `on_steady` is called when a connection has lasted.
    """

    def __init__(
        self,
        broker: Broker,
        status_topic: str,
        filters: Sequence[str],
        on_message: Callable[[MQTTMessage], None],
        on_steady: Callable[[], None],
    ) -> None:
        self.has_tried = threading.Event()
        """Is set once the first try to connect has succeeded or failed."""
        self._broker = broker
        self._status_topic = status_topic
        self._filters = filters
        self._on_steady = on_steady
        self._lock = threading.Lock()
        self._kept: dict[str, str] = {}
        self._is_ready = self._is_closing = self._is_answered = False
        self._waiting: dict[int | None, Callable[[], None]] = {}
        self._steadying: threading.Timer | None = None
        self._complaints: set[str] = set()
        self._drops = 0
        self.client = client = _make_client(broker)
        client.will_set(status_topic, OFFLINE, qos=1, retain=True)
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_unsubscribe = lambda _, __, mid, *___: self._waiting.pop(mid, lambda: None)()
        client.on_message = lambda _, __, message: on_message(message)

    def open(self) -> None:
        self.client.connect_async(self._broker.host, self._broker.port, _KEEPALIVE_S)
        self.client.loop_start()

    def close(self) -> None:
        with self._lock:
            self._is_closing, self._is_ready = True, False
        if self._steadying:
            self._steadying.cancel()
        # A clean goodbye cancels the will. The thread is not joined: it may be stuck connecting.
        farewell = self.client.publish(self._status_topic, OFFLINE, qos=1, retain=True)
        with contextlib.suppress(RuntimeError):  # not connected
            farewell.wait_for_publish(_FAREWELL_S)
        self.client.disconnect()

    def keep(self, topic: str, payload: str) -> None:
        """Has the broker retain this, now or as soon as it can."""
        with self._lock:
            if self._kept.get(topic) != payload:
                self._kept[topic] = payload
                if self._is_ready:
                    self.client.publish(topic, payload, retain=True)

    def clear(self, topic: str) -> None:
        """Keeps nothing more for a topic. If the broker is there, it forgets the topic too."""
        with self._lock:
            self._kept.pop(topic, None)
            self.send(topic, "", retain=True)

    def send(self, topic: str, payload: str, retain: bool = False) -> None:
        """Publishes once, or not at all if the broker is away. It never waits."""
        if self.client.is_connected():
            self.client.publish(topic, payload, retain=retain)

    def send_all(self) -> None:
        """What says `online` goes last, so that nothing outdated is available for a moment."""
        with self._lock:
            if self._is_closing:
                return
            self._is_ready = True
            ranks = {OFFLINE: -1, ONLINE: 1}
            for topic, payload in sorted(self._kept.items(), key=lambda m: ranks.get(m[1], 0)):
                self.client.publish(topic, payload, retain=True)
            self.client.publish(self._status_topic, ONLINE, retain=True)
        self.has_tried.set()

    def ask_for_retained(self, filters: Sequence[str], then: Callable[[], None]) -> None:
        """Subscribes, and calls `then` once the retained messages are in. For paho's thread."""
        self.client.subscribe([(each, 0) for each in filters])
        # MQTT marks no end of them, but a broker answers requests in order. This one does nothing.
        self._waiting[self.client.unsubscribe(self._status_topic)[1]] = then

    def _on_connect(self, _: Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
        self._is_answered = True
        if reason.is_failure:
            self._complain(f"refuses the connection: {reason}. Check `user` and `password_file`")
            return
        self.ask_for_retained(self._filters, then=self.send_all)
        self._steadying = threading.Timer(STEADY_S, self._become_steady)
        self._steadying.daemon = True
        self._steadying.start()

    def _become_steady(self) -> None:
        if self._complaints:
            log.warning("The MQTT broker is reachable again.")
        self._complaints, self._drops = set(), 0
        self._on_steady()

    def _on_subscribe(
        self, _: Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any
    ) -> None:
        if any(each.is_failure for each in reasons):
            log.warning(
                "The MQTT broker refuses a subscription, so commands may go unheard and removed "
                "nodes may stay. Let this user read %s.",
                ", ".join(self._filters),
            )

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, but keeps it
        is_plain = isinstance(error, ssl.SSLError | ConnectionResetError) and self._broker.tls
        is_plain &= not isinstance(error, ssl.SSLCertVerificationError)
        self._complain(f"cannot be reached: {error}" + ". Is this port for TLS?" * is_plain)

    def _on_disconnect(self, *_: Any) -> None:
        with self._lock:
            self._is_ready = False
        was_answered, self._is_answered = self._is_answered, False
        steadying, self._steadying = self._steadying, None
        self._waiting.clear()
        if steadying:
            steadying.cancel()
        if self._is_closing:
            return
        if steadying:
            self._drops += 1
            self._complain(
                "has dropped the connection"
                if self._drops < _DROPS_TO_SUSPECT_A_TWIN
                else "keeps dropping the connection, as it does when another monitor has the site "
                f"{self._broker.site!r} too. Give each a `site` of its own"
            )
        elif not was_answered:
            self._complain(
                "does not answer in MQTT. "
                + (
                    "Check `port`, and whether it wants a `certificate_file`"
                    if self._broker.tls
                    else "If this port is for TLS, set `tls = true`"
                )
            )

    def _complain(self, complaint: str) -> None:
        """Each is logged once, until a connection has lasted."""
        if complaint not in self._complaints:
            self._complaints.add(complaint)
            host, port, stop = self._broker.host, self._broker.port, "." * (complaint[-1] != "?")
            log.warning("The MQTT broker %s:%d %s%s Still trying.", host, port, complaint, stop)
        self.has_tried.set()


def _make_client(broker: Broker) -> Client:
    client = Client(CallbackAPIVersion.VERSION2, client_id=f"aoii-{broker.site}")
    client.reconnect_delay_set(1, 30)
    if broker.user:
        try:
            password = broker.password_file and broker.password_file.read_bytes().rstrip(b"\r\n")
        except OSError as error:
            raise UserError(
                f"Cannot read {broker.password_file}: {error.strerror}. Put the broker's password "
                "in that file and let this user read it, or change `password_file` in [mqtt]."
            ) from error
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
