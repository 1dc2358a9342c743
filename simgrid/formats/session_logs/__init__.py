"""Logs of charging sessions, in simgrid's layout or any other."""

from simgrid.formats.session_logs.acn import read_acn_json
from simgrid.formats.session_logs.layouts import header_words
from simgrid.formats.session_logs.log import LoggedSessions, LogOptions, read_sessions

__all__ = ["LogOptions", "LoggedSessions", "header_words", "read_acn_json", "read_sessions"]
