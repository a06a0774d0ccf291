"""What shows a run: the terminal, logs, MQTT, the page, report and export."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aoii.config.spec import Testbed
    from aoii.service.service import Options, Output

# Each is an `Output` of the running monitor, and says for itself whether it is wanted.
OUTPUTS = (
    "aoii.outputs.web.output:WebOutput",
    "aoii.outputs.live_view:LiveView",
    "aoii.outputs.log_lines:LogLines",
    "aoii.outputs.mqtt:Publisher",
    "aoii.outputs.packet_file:PacketFile",
)


def wanted_outputs(testbed: "Testbed", options: "Options") -> list["Output"]:
    outputs = [resolve_name(name).if_wanted(testbed, options) for name in OUTPUTS]
    return [output for output in outputs if output]
