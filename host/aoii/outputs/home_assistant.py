"""MQTT topics, and the discovery message that makes a node a device in Home Assistant.

Topics hold a node's id and never its name, so any name is safe, and renaming loses no history.
"""

from typing import Any

from aoii import __version__
from aoii.config.spec import NodeSpec

# Each is a key of the state message, a name, a device class and a unit.
_SIGNAL = ("rssi_dbm", "Signal", "signal_strength", "dBm")
_BATTERY = ("battery_v", "Battery", "voltage", "V")


def status_topic(site: str) -> str:
    return f"aoii/{site}/status"


def state_topic(site: str, node: NodeSpec) -> str:
    return f"aoii/{site}/{node.id}/state"


def availability_topic(site: str, node: NodeSpec) -> str:
    return f"aoii/{site}/{node.id}/availability"


def discovery_topic(prefix: str, site: str, node: NodeSpec) -> str:
    return f"{prefix}/device/{_device_id(site, node)}/config"


def discovery_message(site: str, node: NodeSpec) -> dict[str, Any]:
    """It has no `expire_after`: a node that is rightly left alone for days is still available."""
    device_id = _device_id(site, node)

    def sensor(key: str, name: str | None, device_class: str) -> dict[str, Any]:
        return {
            "platform": "sensor",
            "unique_id": f"{device_id}_{key}",
            "name": name,
            "device_class": device_class,
            "value_template": f"{{{{ value_json.{key} }}}}",
        }

    components = {"state": sensor("state", None, "enum") | {"options": list(node.state_names)}}
    has_battery = "battery_pin" in node.board or "power_chip_sda" in node.board
    for key, name, device_class, unit in [_SIGNAL] * (not node.is_wired) + [_BATTERY] * has_battery:
        components[key] = sensor(key, name, device_class) | {
            "unit_of_measurement": unit,
            "state_class": "measurement",
            "entity_category": "diagnostic",
        }
    return {
        "device": {
            "identifiers": [device_id],
            "name": node.name,
            "model": node.board.get("title", "Wired node"),
        },
        "origin": {"name": "aoii", "sw_version": __version__},
        "components": components,
        "state_topic": state_topic(site, node),
        "availability": [{"topic": status_topic(site)}, {"topic": availability_topic(site, node)}],
        "availability_mode": "all",
    }


def _device_id(site: str, node: NodeSpec) -> str:
    return f"aoii_{site}_{node.id}"
