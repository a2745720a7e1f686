"""The linearized power flow, the paths that could feed each section, and limits as rows over them."""
