"""Times that host and nodes both count on."""

# A sleeping node opens its window at least this long before its turn, and keeps it open as long
# after. It covers the jitter of the host, USB and the gateway.
TURN_MARGIN_MS = 50

# How long a node listens for the start of an answer to its call.
ANSWER_WAIT_MS = 600

# A node that has answered listens in this many more turns, in case its reply was lost.
RETRY_TURNS = 2
