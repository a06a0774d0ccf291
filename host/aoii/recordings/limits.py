"""How much the reader takes on. The sizes count all the files of a recording together."""

MAX_BYTES = 256_000_000
MAX_LINES = 3_000_000
MAX_LINE_BYTES = 100_000
MAX_COLUMNS = 500
MAX_COLUMNS_READ = 16
MAX_FEED_BYTES = 20_000_000
MAX_SLOTS = 10_000_000
MAX_STATES = 64
