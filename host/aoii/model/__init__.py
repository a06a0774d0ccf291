"""The mathematics of a known symmetric source. docs/model.md defines the terms."""
