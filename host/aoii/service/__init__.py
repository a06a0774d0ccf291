"""The live monitor: keeps slot time, and polls each node when its policy says."""
