"""Where version 0.1 had its pytest plugin. The rest is in `aoii.lab`."""
