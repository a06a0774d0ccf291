"""What a sensor gives: values, each a named state or a number."""

from dataclasses import dataclass

from aoii_protocol.values import REASONS


@dataclass(frozen=True)
class ValueSpec:
    """One value of a node. It is a state if it has `states`, and else a number."""

    name: str
    """Such as "air.temperature". That of a node with a `source` is "state"."""
    states: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    """What views for people call the states, where that differs: unnamed bins by their edges."""
    unit: str = ""
    device_class: str | None = None
    """Home Assistant's word for what is measured."""
    decimals: int = 0
    """A number's resolution is 10 to the power of minus this."""
    least_steps: int = 0
    """The number that code 0 stands for, in steps of the resolution."""
    width: int = 1
    """Its bytes on the air."""
    tolerance: float | None = None
    """How far off a number may be before the picture is wrong. With None it never is."""

    @property
    def is_state(self) -> bool:
        return bool(self.states)

    @property
    def slack(self) -> float | None:
        """The tolerance as learners and scorers take it: 0 for a state."""
        return 0 if self.is_state else self.tolerance

    @property
    def most_code(self) -> int:
        return len(self.states) - 1 if self.is_state else 256**self.width - 1 - REASONS

    def decode(self, code: int) -> float:
        if self.is_state:
            return code
        steps = self.least_steps + code
        return steps / 10.0**self.decimals if self.decimals > 0 else steps * 10**-self.decimals

    def encode(self, value: float) -> int:
        return round(value * 10.0**self.decimals) - self.least_steps

    def exported(self, value: float | None) -> float | str | None:
        """The value as programs get it: a state by its name, and a number as it is."""
        return self.states[int(value)] if self.is_state and value is not None else value

    def shown(self, value: float) -> str:
        """The value as people read it, such as "21.7 °C"."""
        if self.is_state:
            return (self.labels or self.states)[int(value)]
        return f"{value:.{max(self.decimals, 0)}f} {self.unit}".strip()
