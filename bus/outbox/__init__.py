"""Sending messages once their commit has succeeded."""
