"""Takes requests for updates, and remembers them through a restart of the monitor.

A request names only nodes. The code comes from the monitor's own firmware and testbed file, which
are read and compiled outside the radio loop.
"""

import json
import logging
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aoii.config.bytecode import bundled, compile_all
from aoii.config.firmware_folder import check_folder, firmware_check, sources_in
from aoii.config.hazards import Stops, hazards
from aoii.config.settings import MAIN_FILE, board_files, edition, outside_sources
from aoii.config.spec import NodeSpec
from aoii.core.firmware import Expected
from aoii.core.session import Session
from aoii.core.states import State
from aoii.core.transfer import Target, Transfer, estimate
from aoii.core.update import obstacle, success_of
from aoii.drafts import draft_of
from aoii.durations import format_duration
from aoii.errors import UserError
from aoii.service.monitor import Monitor
from aoii.service.reload import Loader
from aoii.service.status import Status
from aoii_protocol.ccm import KEY_BYTES
from aoii_protocol.files import BOOTS_FILE, SETTINGS_FILE, TUNING_FILE
from aoii_protocol.updates import part_check

if TYPE_CHECKING:
    from aoii.service.service import Service

log = logging.getLogger(__name__)

_PATIENCE_S = 20
_MOST_WAITING = 30
Plans = dict[str, dict[str, Any]]
"""What an update of each node takes, by name, as `aoii update --json` prints it."""


def text_of(plans: Plans) -> str:
    return " ".join(plan["text"] for plan in plans.values())


def modules_of(firmware: Path | None, node: NodeSpec | None = None) -> dict[str, bytes]:
    """The compiled firmware, with a node's drivers from elsewhere, by their names as parts."""
    sources = sources_in(firmware) | (outside_sources(node) if node else {})
    if "aoii_firmware/updating.py" not in sources:
        raise UserError(
            f"The firmware in {firmware} takes no updates, so a node could never confirm it. "
            "Flash it by cable."
        )
    try:
        return {f"/{path}": code for path, code in bundled(compile_all(sources)).items()}
    except SyntaxError as error:
        raise UserError(f"{error} Nothing was sent.") from None


def targets_of(
    nodes: Sequence[NodeSpec], keys: dict[int, bytes], firmware: Path | None
) -> list[Target]:
    """What `aoii flash` would write to these nodes now, less the keys and the radio's driver."""
    if firmware:
        check_folder(firmware)
    common, check, targets = modules_of(firmware), firmware_check(firmware), []
    for node in nodes:
        for hazard in hazards(node):
            if hazard.stops >= Stops.FLASHING:
                raise UserError(f"{hazard.text} Nothing was sent.")
        files = board_files(node, node.slot_ms, bytes(KEY_BYTES), firmware)
        del files[BOOTS_FILE], files[MAIN_FILE]
        settings = {Path(path).name: files.pop(path) for path in (SETTINGS_FILE, TUNING_FILE)}
        modules = modules_of(firmware, node) if outside_sources(node) else common
        identity = keys[node.id], edition(node, check), Expected.of(node)
        targets.append(Target(node, *identity, modules | files, settings))
    return targets


def note_editions(monitor: Monitor, nodes: Sequence[NodeSpec], firmware: Path | None) -> None:
    """Tells the monitor what these nodes should be running, so it can see which are behind."""
    check = firmware_check(firmware)
    monitor.updates.editions |= {node.id: edition(node, check) for node in nodes}


class UpdateDesk:
    """Takes one run's requests for updates, and lists those under way in a file by the store."""

    def __init__(self, service: "Service", load: Loader | None, firmware: Path | None) -> None:
        self._service = service
        self._monitor = service.monitor
        self._load = load or (lambda: (self._monitor.testbed, self._monitor.keys))
        self._firmware = firmware
        self._path = service.store_path.with_name(f"{service.store_path.name}-updates")
        self._worker = ThreadPoolExecutor(1)
        self._waiting: list[Future[Plans]] = []
        self._pending: list[str] = []
        self._reloaded: set[str] = set()
        self._testbed = self._monitor.testbed

    def request(self, names: Sequence[str] = (), dry_run: bool = False) -> Future[Plans]:
        """Updates these nodes, or with no names all. Any thread may call this."""
        self._waiting = [each for each in self._waiting if not each.done()]
        if len(self._waiting) < _MOST_WAITING:
            with suppress(RuntimeError):  # the monitor has stopped
                self._waiting.append(future := self._worker.submit(self._request, names, dry_run))
                return future
        future = Future()
        future.set_exception(UserError("The monitor is busy or stopping. Ask again in a moment."))
        return future

    def open(self) -> None:
        """Goes on with the updates of the last run. The radio loop is not running yet."""
        monitor = self._monitor
        note_editions(monitor, monitor.testbed.nodes, self._firmware)
        try:
            with suppress(FileNotFoundError):
                self._pending = list(json.loads(self._path.read_bytes()))
            nodes = [node for node in monitor.testbed.nodes if node.name in self._pending]
            for target in targets_of(nodes, monitor.keys, self._firmware) if nodes else ():
                monitor.updates.start(monitor.sessions[target.node.name], target, monitor.now())
        except (UserError, OSError, ValueError, TypeError) as error:
            text = f"cannot go on with the updates in {self._path}. Ask for them again. {error}"
            monitor.tell("The monitor", text, is_trouble=True)

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def follow(self, status: Status) -> None:
        """Notes the updates under way, and loads the settings that a node has gone over to."""
        updates = {name: each.update for name, each in status.nodes.items() if each.update}
        pending = [name for name, each in updates.items() if not each.is_over]
        if pending != self._pending:
            self._pending = pending
            try:
                with draft_of(self._path) as draft:
                    draft.write_text(json.dumps(pending))
            except (OSError, UserError) as error:
                log.warning("Updates will not outlast a restart of the monitor: %s", error)
        changed = {name for name, each in updates.items() if each.needs_reload}
        if changed - self._reloaded:
            self._service.reload()
        self._reloaded = changed
        if status.testbed is not self._testbed:
            self._testbed = status.testbed
            with suppress(UserError, OSError):  # a request would say what is wrong with the folder
                note_editions(self._monitor, status.testbed.nodes, self._firmware)

    def _request(self, names: Sequence[str], dry_run: bool) -> Plans:
        monitor, (testbed, keys) = self._monitor, self._load()
        known = {node.id: node for node in monitor.testbed.nodes}
        nodes = [testbed.node(name) for name in dict.fromkeys(names)]
        for node in nodes:
            if node.id not in known or keys[node.id] != monitor.keys[node.id]:
                raise UserError(
                    f"The monitor does not know {node.name!r} by this id and key, which only "
                    "`aoii flash` can change. Flash it, and reload the monitor."
                )
        nodes = nodes or [n for n in testbed.nodes if monitor.keys.get(n.id) == keys[n.id]]
        targets = targets_of(nodes, keys, self._firmware)
        firmwares = {firmware_check(each): modules_of(each) for each in {None, self._firmware}}
        sessions = {each.node.id: each for each in monitor.sessions.values()}
        plans = [self._plan(sessions[each.node.id], each, firmwares) for each in targets]

        def start(monitor: Monitor) -> None:
            for target, plan in zip(targets, plans, strict=True):
                session, now = sessions[target.node.id], monitor.now()
                monitor.updates.editions[target.node.id] = target.edition
                if plan["ok"] and plan["bytes"] and not dry_run:
                    monitor.updates.start(session, target, now)
                    monitor.tell(session.node.name, "is to be updated.")

        try:
            monitor.submit(start).result(_PATIENCE_S)
        except TimeoutError:
            raise UserError("The monitor is not running. Start it, and ask again.") from None
        return {sessions[t.node.id].node.name: plan for t, plan in zip(targets, plans, strict=True)}

    def _plan(
        self, session: Session, target: Target, firmwares: dict[bytes, dict[str, bytes]]
    ) -> dict[str, Any]:
        """Estimates an update's size, time and charge. Parts not known to be on the node count."""
        said, name = self._monitor.updates.said.get(session.node.id), session.node.name
        plan = {"ok": True, "bytes": 0, "at_most": False, "time_s": 0, "charge_mah": 0}
        progress = self._monitor.updates.progress(session, 0)
        if said and said.edition == target.edition and (not progress or progress.is_over):
            return plan | {"text": f"{name} is up to date."}
        if why := obstacle(session, None):
            return plan | {"ok": False, "text": f"{name} {why}"}
        held = dict(firmwares.get(said.edition[:3], {})) if said else {}
        is_bound, is_wired_so = not held, session.expected[0] == target.expected[0]
        if session.firmware and session.state is not State.PARKED and is_wired_so:
            held |= {part: content for part, content in target.parts.items() if part[0] != "/"}
        checks = [part_check(part, [content]) for part, content in held.items()]
        size = len(Transfer.of(target, b"", checks).data)
        time_ms, mah = estimate(session.node, size, success_of(session))
        text = (
            f"{name} needs {'at most' if is_bound else 'about'} {size:,} bytes: an estimated "
            f"{format_duration(round(time_ms / 60_000) * 60_000)} from its next contact"
            f"{f', and {mah:.2g} mAh' if mah else ''}."
        )
        if why := obstacle(session, said):
            text += f" When it was last asked, it would have been refused: it {why}"
        figures = {"bytes": size, "at_most": is_bound, "time_s": round(time_ms / 1000)}
        return plan | figures | {"charge_mah": mah and round(mah, 3), "text": text}
