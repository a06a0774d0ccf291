"""The monitor on an MQTT broker: its picture, its commands, and its devices in Home Assistant."""

from aoii.outputs.mqtt.publisher import Publisher

__all__ = ["Publisher"]
