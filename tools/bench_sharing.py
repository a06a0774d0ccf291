"""The monitor's own scheduler on many simulated nodes: how good it is, and how quick.

Run: .venv/bin/python tools/bench_sharing.py [bound] [scale]
"""

import resource
import sys
from functools import cache
from itertools import cycle
from time import process_time

import numpy as np

from aoii.config.file import parse_testbed
from aoii.core.events import Polled
from aoii.core.learner import make_node_learner
from aoii.core.peer import Session, Stamp
from aoii.lab.demo import synthetic_nodes
from aoii.lab.simulation.worlds import JumpingWorld
from aoii.model.averages import averages, expected_aoii
from aoii.model.optimum import optimal_schedule
from aoii.model.parameters import Problem
from aoii.policies.interface import Probe
from aoii.service.rota import Rota
from aoii.service.station import Station
from aoii_protocol.frames import Accept, Join
from aoii_protocol.packets import Sealer

STATES = 4
SLOT_MS = 60_000
KEY = bytes(16)


def problems(nodes: int, poll_cost: float = 0) -> list[Problem]:
    rates = np.geomspace(0.0002, 0.02, nodes).tolist()
    return [
        Problem(STATES, r, success, poll_cost)
        for r, success in zip(rates, cycle((0.95, 0.8, 0.6, 0.9)))
    ]


@cache
def summed_aoii(problem: Problem, age: int) -> float:
    return sum(expected_aoii(problem, each) for each in range(age + 1))


class Player:
    """Stands in for a node and its link."""

    def __init__(self, station: Station, problem: Problem) -> None:
        self.station, self.problem = station, problem
        self.delivered_slot = -1
        self._world = JumpingWorld(STATES, problem.r, problem.success, 0, station.spec.id)
        self._probe: Probe | None = None
        terms, accept = Join(0, SLOT_MS, 0), Accept(STATES, 0, 0, 0)
        station.peer.session = Session(Sealer(station.spec.id, KEY), terms, accept, Stamp(0, 0))
        station.joined(0)

    def poll(self, slot: int) -> bool:
        poll, world = Polled(node=self.station.spec, slot=slot), self._world
        if not world.poll_lost(slot):
            state = world.state_at(slot)
            if not world.reply_lost(slot):
                poll.answered, poll.state, poll.probe = True, state, self._probe
            self._probe = Probe(slot, state, world.state_at(slot + 1))
        self.station.polled(poll)
        return poll.answered


def one_channel(nodes: int, policy: str) -> tuple[Rota, dict[Station, Player]]:
    """All nodes share one turn, in a region with no duty cycle. Only `genie` is told anything."""
    known = problems(nodes)
    described = synthetic_nodes(STATES, [each.r for each in known], seed=0)
    for number, (node, problem) in enumerate(zip(described, known, strict=True), start=1):
        node |= {"id": number, "board": "heltec-v3"}
        if policy == "genie":
            node["success"] = problem.success
    testbed = parse_testbed(
        {
            "slot": f"{SLOT_MS}ms",
            "policy": policy,
            "poll_cost": 0,
            "radio": {"region": "US915"},
            "gateways": {"hub": {"board": "heltec-v3"}},
            "nodes": {f"node{node['id']}": node for node in described},
        }
    )
    stations = [
        Station(node, KEY, make_node_learner(node, SLOT_MS, None), 0) for node in testbed.nodes
    ]
    players = {each: Player(each, problem) for each, problem in zip(stations, known, strict=True)}
    return Rota(testbed.gateways[0], stations, SLOT_MS), players


def lagrangian_bound(nodes: int) -> float:
    """The least total AoII at one poll a slot on average: max over λ of Σ cost(λ) − λ."""
    low, high = 0.0, 1e6
    for _ in range(60):
        price = (low + high) / 2
        best = [averages(each, optimal_schedule(each)) for each in problems(nodes, price)]
        low, high = (price, high) if sum(each.poll_rate for each in best) > 1 else (low, price)
    return sum(each.cost for each in best) - price


def bound() -> None:
    nodes, slots = 40, 300_000
    least = lagrangian_bound(nodes)
    print(f"{nodes} nodes, {slots:,} slots: the bound is {least:.3f}")
    for policy in ("genie", "symmetric", "markov"):
        rota, players = one_channel(nodes, policy)
        total = 0.0
        for slot in range(slots):
            for station, _ in rota.plan(slot):
                if (player := players[station]).poll(slot):
                    total += summed_aoii(player.problem, slot - 1 - player.delivered_slot)
                    player.delivered_slot = slot
        total += sum(summed_aoii(p.problem, slots - 1 - p.delivered_slot) for p in players.values())
        print(f"{policy:<10} {total / slots:.3f}  {total / slots / least:.3f} of the bound")


def scale() -> None:
    rota, players = one_channel(250, "markov")
    print("250 nodes that all want every slot\nslots   ms to schedule  ms to learn  peak MB")
    slot = 0
    for end_slot in (10_000, 100_000):
        first_slot, planning_s, started_s = slot, 0.0, process_time()
        while slot < end_slot:
            planned_s = process_time()
            claims = rota.plan(slot)
            planning_s += process_time() - planned_s
            for station, _ in claims:
                players[station].poll(slot)
            slot += 1
        learning_s = process_time() - started_s - planning_s
        planning_ms, learning_ms = (
            1000 * s / (slot - first_slot) for s in (planning_s, learning_s)
        )
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(f"{slot:>7,} {planning_ms:14.2f} {learning_ms:12.2f} {peak_mb:8.1f}")


if __name__ == "__main__":
    benchmarks = {benchmark.__name__: benchmark for benchmark in (scale, bound)}
    for name in sys.argv[1:] or benchmarks:
        benchmarks[name]()
