"""Compiled packages. Those of every release import `open_package` from here."""

from netc._package.opening import open_package

__all__ = ["open_package"]
