"""Publishes the monitor's picture as retained messages, and clears what the site no longer has."""

import json
import threading
from typing import Any

from paho.mqtt.client import MQTTMessage, topic_matches_sub

from aoii.config.broker import Broker
from aoii.config.spec import Testbed
from aoii.core.events import Contact, Event
from aoii.outputs.formats import contact_json, due_text, simulation_marks, update_json, utc_text
from aoii.outputs.mqtt.commands import Commands, command_filters
from aoii.outputs.mqtt.connection import Connection
from aoii.outputs.mqtt.home_assistant import Discovery, Message, with_removals
from aoii.outputs.mqtt.topics import ANY, OFFLINE, ONLINE, Topics, key_of
from aoii.service.service import Options, Output, Service
from aoii.service.status import GatewayStatus, NodeStatus, Status

_REHEARSAL_PATIENCE_S = 10


class Publisher(Output):
    def __init__(self, broker: Broker) -> None:
        self._topics = topics = Topics(broker.site)
        prefix = broker.discovery_prefix
        self._discovery = Discovery(prefix, topics) if prefix else None
        self._marks: dict[str, bool] = {}
        self._shown: dict[int, NodeStatus] = {}
        self._described: tuple[object, ...] = ()
        # paho's thread uses these three as well.
        self._lock = threading.Lock()
        self._devices: dict[str, Message] = {}
        self._present: set[str] = set()
        self._found: set[str] = set()
        """The site's topics for which the broker holds a message, or may."""
        filters = [*command_filters(topics), *topics.of_node(ANY), topics.gateway(ANY)]
        filters += self._discovery.filters if self._discovery else []
        self.connection = Connection(broker, topics.status, filters, self._hear, self._sweep)

    @classmethod
    def if_wanted(cls, testbed: Testbed, options: Options) -> "Publisher | None":
        return cls(testbed.broker) if testbed.broker else None

    def open(self, service: Service) -> None:
        is_simulated = service.status.testbed.is_simulated
        self._marks = simulation_marks(is_simulated)
        self._can_reload = service.can_reload
        self._commands = Commands(self._topics, self.connection, service)
        self.update(service.status)
        self.connection.open()
        if is_simulated:  # its first days could be over before the broker has answered
            self.connection.has_tried.wait(_REHEARSAL_PATIENCE_S)

    def show(self, event: Event) -> None:
        if isinstance(event, Contact) and event.has_value:
            self._keep_json(self._topics.state(event.node.id), contact_json(event))

    def update(self, status: Status) -> None:
        self._describe(status)
        before, self._shown = self._shown, {each.node.id: each for each in status.nodes.values()}
        for node_id, each in self._shown.items():
            old = before.get(node_id)
            if each is old:
                continue
            # A reading from before a restart is held back until the monitor vouches for it.
            if each.is_available and each.last_reading and not (old and old.is_available):
                self.show(each.last_reading)
            availability = ONLINE if each.is_available else OFFLINE
            self.connection.keep(self._topics.availability(node_id), availability)
            self._keep_json(self._topics.health(node_id), _node_health(each))
        for gateway in status.gateways:
            if gateway.gateway.radio:
                topic = self._topics.gateway(key_of(gateway.gateway.name))
                self._keep_json(topic, _gateway_health(gateway))

    def close(self) -> None:
        self.connection.close()

    def _keep_json(self, topic: str, fields: dict[str, Any]) -> None:
        self.connection.keep(topic, json.dumps(fields | self._marks))

    def _describe(self, status: Status) -> None:
        """Follows the testbed file, and the firmware that boards say they have."""
        boards: list[NodeStatus | GatewayStatus] = [*status.nodes.values(), *status.gateways]
        described = (status.testbed, *(each.firmware for each in boards))
        if described == self._described:
            return
        self._described, topics = described, self._topics
        devices = self._discovery.messages(status, self._can_reload) if self._discovery else {}
        present = {topic for node in status.testbed.nodes for topic in topics.of_node(node.id)}
        present |= {topics.gateway(key_of(each.gateway.name)) for each in status.gateways}
        present |= devices.keys()
        with self._lock:
            for topic, message in devices.items():
                if message != (old := self._devices.get(topic)):
                    self._remove_entities(topic, old, message)
                    self.connection.keep(topic, json.dumps(message))
            self._clear(self._present - present)
            self._devices, self._present = devices, present

    def _hear(self, message: MQTTMessage) -> None:
        topic, discovery = message.topic, self._discovery
        if any(topic_matches_sub(each, topic) for each in command_filters(self._topics)):
            self._commands.take(message)
        elif discovery and topic == discovery.status_topic:
            if message.payload == ONLINE.encode() and not message.retain:
                self.connection.send_all()
        elif message.retain:
            self._take_retained(topic, bytes(message.payload))

    def _take_retained(self, topic: str, payload: bytes) -> None:
        """Compares what an earlier run has left on the broker with what the site has now."""
        with self._lock:
            if self._discovery and self._discovery.is_device(topic):
                if not (old := self._discovery.own_message(payload)):
                    return
                if topic in self._devices:
                    self._remove_entities(topic, old, self._devices[topic])
            elif topic not in self._present and payload == ONLINE.encode():
                self.connection.send(topic, OFFLINE, retain=True)
            self._found.add(topic)

    def _sweep(self) -> None:
        """It waits for a steady connection, lest two monitors of one site undo each other."""
        with self._lock:
            self._clear(self._found - self._present)
            self._found.clear()

    def _remove_entities(self, topic: str, old: Message | None, new: Message) -> None:
        if old and (message := with_removals(old, new)):
            self.connection.send(topic, json.dumps(message))

    def _clear(self, topics: set[str]) -> None:
        # Devices go first, so that no entity is left to see its topics go.
        for topic in sorted(topics, key=lambda topic: not topic.endswith("/config")):
            self.connection.clear(topic)


def _node_health(status: NodeStatus) -> dict[str, Any]:
    """Its figures are rounded, so that there is no new message in every slot."""
    heard, level, days = status.last_heard, status.battery_level, status.battery_days
    return {
        "node": status.node.name,
        "trouble": status.trouble and f"{status.node.name} {status.trouble.text}",
        "condition": status.condition.label,
        "attention": status.condition_text or None,
        "alarms": status.alarms,
        "faults": contact_json(heard)["faults"] if heard else {},
        "last_heard": heard and utc_text(heard.unix_ms),
        "next_contact": due_text(status.next_unix_ms and round(status.next_unix_ms, -3)),
        "chance_right": status.chance_right and round(status.chance_right, 2),
        "battery_percent": None if level is None else round(100 * level),
        "battery_days": None if days is None else round(days),
        "battery_low": status.is_battery_low,
        "firmware": status.firmware,
        **update_json(status),
    }


def _gateway_health(status: GatewayStatus) -> dict[str, Any]:
    return {
        "gateway": status.gateway.name,
        "trouble": status.trouble,
        "duty_used": round(status.duty_used, 4),
        "firmware": status.firmware,
    }
