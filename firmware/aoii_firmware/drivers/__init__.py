"""One file for each kind of sensor. A node imports only those that it has."""
