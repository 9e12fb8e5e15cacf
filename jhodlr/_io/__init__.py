"""Saved files. docs/files.md defines the format."""
