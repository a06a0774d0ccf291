"""The running monitor's page, its HTTP API and its metrics. docs/web.md describes them."""
