"""The files on a board that both the host and the firmware write."""

BUNDLE_FILE = "aoii.bundle"
SETTINGS_FILE = "aoii.json"
# What a node writes has a folder of its own. Each write in the root would slow every later boot.
STATE_FOLDER = "aoii_state"
BOOTS_FILE = STATE_FOLDER + "/boots"
TUNING_FILE = STATE_FOLDER + "/tuning.json"
