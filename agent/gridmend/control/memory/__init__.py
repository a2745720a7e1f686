"""All that must outlive the process. The journal stores it in the same transaction as each command."""

from pydantic import ConfigDict

STORED = ConfigDict(ser_json_inf_nan="constants")  # "never" is a time of −∞
