"""The sensor function of a simulated node that follows recorded numbers.

Every function sensor is flashed with a file. This one has nothing to read, since the bench sets
each of its values from the recording.
"""


def read() -> dict[str, float]:
    return {}
