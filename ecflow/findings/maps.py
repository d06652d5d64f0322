"""Moved to `ecflow.maps`."""

from ecflow.maps import *  # noqa: F403
